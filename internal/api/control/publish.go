package control

import (
	"cmp"
	"net/http"
	"strconv"

	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

const defaultPriority = "4"

// publish sends the request's body as one persistent message.
func (m messaging) publish(r *http.Request) (sent controlapi.Sent, err error) {
	query := r.URL.Query() // not the form, which would read the body
	priority, err := strconv.ParseUint(cmp.Or(query.Get("priority"), defaultPriority), 10, 8)
	if err != nil {
		return sent, refusal.New(refusal.Invalid, "priority is a number from 0 to %d", message.MaxPriority)
	}
	ttl, err := units.ParseDuration(cmp.Or(query.Get("ttl"), "0"))
	if err != nil {
		return sent, refusal.New(refusal.Invalid, "ttl: %v", err)
	}
	out := broker.Outgoing{
		Destination: query.Get("destination"),
		Persistent:  true,
		Priority:    uint8(priority),
		TTL:         ttl,
		DedupID:     query.Get("dedup_id"),
	}
	if kind := r.Header.Get("Content-Type"); kind != "" {
		out.Properties = []message.Property{{Name: stomp.ContentType, Value: kind}}
	}
	client, err := m.broker.Connect("")
	if err != nil {
		return sent, err
	}
	defer client.Close()
	send, err := client.Prepare(out, r.Body)
	if err != nil {
		return sent, err
	}
	if _, err := client.Apply(r.Context(), broker.Batch{Sends: []*broker.Send{send}}); err != nil {
		return sent, err
	}
	stored, err := m.core.Sent(send.ID)
	return describe(stored), err
}

// follow streams a topic's messages, beginning with those that the node holds.
func (m messaging) follow(w http.ResponseWriter, r *http.Request) {
	destination, err := broker.ParseDestination(r.FormValue("destination"))
	if err == nil && destination.Queue {
		err = refusal.New(refusal.Invalid,
			"following would take a queue's messages from its consumers; browse it instead")
	}
	var client *broker.Client
	if err == nil {
		client, err = m.broker.Connect("")
	}
	if err != nil {
		refuse(w, err)
		return
	}
	defer client.Close()
	client.SetPeer(broker.Peer{Name: "following over HTTP"})
	consumer, err := client.Subscribe(r.Context(), broker.Subscription{
		Destination: destination.String(), Selector: r.FormValue("selector"), FromStart: true, Onlooker: true,
	})
	if err != nil {
		refuse(w, err)
		return
	}
	stream(w, func() ([]controlapi.Message, error) {
		d, err := consumer.Next(r.Context())
		if err != nil {
			return nil, err
		}
		defer consumer.Written(d.ID)
		followed, err := messageOf(d)
		return []controlapi.Message{followed}, err
	})
}
