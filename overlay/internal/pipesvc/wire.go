package pipesvc

import (
	"errors"
	"slices"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/internal/rendezvoussvc"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/pipe"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

const (
	wireService  = "jxta.service.wirepipe"
	wireElement  = "JxtaWireHeader"
	maxMessageID = 64
	maxSeen      = 8192
	seenLifetime = 10 * time.Minute
)

// wireHeader goes with each message of a propagate pipe.
type wireHeader struct {
	source, pipe id.ID
	messageID    string
	ttl          int
}

func (h wireHeader) onto(m message.Message) message.Message {
	return m.With(message.XML(message.JXTA, wireElement, document.New("JxtaWire", document.Text("SrcPeer", h.source),
		document.Text("PipeId", h.pipe), document.Text("MsgId", h.messageID), document.Number("TTL", h.ttl))))
}

func parseWireHeader(m message.Message) (wireHeader, error) {
	root, err := m.Document(message.JXTA, wireElement)
	if err != nil {
		return wireHeader{}, err
	}
	source, badSource := id.Parse(root.Get("SrcPeer"))
	pipeID, badPipe := id.Parse(root.Get("PipeId"))
	h := wireHeader{
		source:    source,
		pipe:      pipeID,
		messageID: root.Get("MsgId"),
		ttl:       min(root.Int("TTL"), rendezvous.MaxTTL),
	}
	if h.messageID == "" || len(h.messageID) > maxMessageID {
		err = errors.New("propagate pipe message has no usable ID")
	}
	return h, errors.Join(badSource, badPipe, err)
}

func (s *Service) sendWire(ad adv.Pipe, m message.Message) error {
	h := wireHeader{source: s.endpoint.ID(), pipe: ad.ID, messageID: names.NewUUID(), ttl: rendezvous.MaxTTL}
	m = rendezvoussvc.Payload(m)
	s.acceptWire(h, m)
	return s.spreadWire(h, m)
}

func (s *Service) hearWire(in endpoint.Incoming) {
	h, err := parseWireHeader(in.Message)
	if err == nil && s.acceptWire(h, in.Message) && h.ttl > 1 && s.rendezvous.IsRendezvous() {
		h.ttl--
		err = s.spreadWire(h, in.Message)
	}
	if err != nil {
		s.endpoint.Drop(in, err)
	}
}

// acceptWire gives a message to the local listener, unless it has been here before.
func (s *Service) acceptWire(h wireHeader, m message.Message) (isNew bool) {
	if !s.seen.Put(string(h.pipe)+h.messageID, struct{}{}) {
		return false
	}
	if input := s.input(h.pipe, adv.Propagate); input != nil {
		payload := rendezvoussvc.Payload(m).Without(message.JXTA, wireElement)
		input.deliver(pipe.Received{Message: payload, Source: h.source})
	}
	return true
}

func (s *Service) spreadWire(h wireHeader, m message.Message) error {
	m = h.onto(m)
	key := keyOf(adv.Pipe{ID: h.pipe, Type: adv.Propagate})
	listeners := slices.DeleteFunc(s.index.Publishers(key), func(peer id.ID) bool {
		return peer == h.source || !s.rendezvous.HasClient(peer)
	})
	s.rendezvous.Copy(listeners, wireService, names.Group, m)
	return s.rendezvous.Walk(wireService, names.Group, m)
}
