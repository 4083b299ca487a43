package uplink

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/message"
)

const (
	introLifetime = 2 * time.Hour
	// introGap spaces introductions, each of which every rendezvous hears.
	introGap = 500 * time.Millisecond
)

// ownIntroduction is the introduction that this node last published.
type ownIntroduction struct {
	introduction
	interests     []string
	advertisement *document.Element
	published     time.Time
}

// advertise publishes a new introduction if the last is out of date.
func (d *dispatcher) advertise(now time.Time) {
	own := &d.own
	moved := own.Via != string(d.store)
	if !moved && now.Sub(own.published) < introGap {
		return
	}
	interests := d.Core.Announced()
	group := d.Core.Group(maxGroup)
	unchanged := !moved && slices.Equal(interests, own.interests) && slices.Equal(group, own.Group)
	if unchanged && now.Sub(own.published) < introLifetime/2 {
		return
	}
	own.introduction = introduction{
		Version: introVersion,
		Serial:  own.Serial + 1,
		Node:    d.Core.ID(),
		Name:    d.Core.Name(),
		Store:   d.Settings.Serves(),
		Via:     string(d.store),
		Topics:  topic.NewInterests(interests).Filter(),
		Group:   group,
	}
	own.interests = interests
	own.advertisement = d.keys.seal(d.peer.ID(), &own.introduction, interests)
	own.published = now
	if err := d.peer.Discovery.Publish(own.advertisement, introLifetime); err != nil {
		d.Log.Warn("the node cannot be advertised on the overlay", "error", err)
	}
	// If this is lost, discovery finds the introduction a little later.
	arrival := message.Message{message.XML(namespace, replyElement, own.advertisement)}
	_ = d.peer.Pipes.To(arrivalsPipe(), "").Send(arrival)
}

func (d *dispatcher) sendIntroduction(to id.ID, name string) {
	d.advertise(time.Now())
	d.send(to, message.XML(namespace, name, d.own.advertisement))
}
