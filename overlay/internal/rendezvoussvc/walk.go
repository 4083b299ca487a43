package rendezvoussvc

import (
	"errors"

	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

const (
	walkService        = "LR-Greeter" + string(id.NetGroup)
	walkParam          = names.Rendezvous + names.Group
	walkElement        = "LimitedRangeRdvMessage"
	walkServiceElement = "RdvWalkSvcName"
	walkParamElement   = "RdvWalkSvcParam"
)

type direction int

const (
	up   direction = 1
	down direction = 2
	both           = up | down
)

// Walked reports whether a message came by a walk.
func Walked(m message.Message) bool {
	return m.Has(message.JXTA, walkElement)
}

func (s *Service) Walk(service, param string, m message.Message) error {
	if !s.IsRendezvous() {
		ttl := 1 // or the rendezvous would flood it
		if s.isSteered(service) {
			ttl = rendezvous.MaxTTL // as JXSE sends
		}
		return s.Propagate(service, param, m, ttl)
	}
	directions := both
	ttl := len(s.Ranks())
	origin := string(s.endpoint.ID())
	if Walked(m) {
		root, err := m.Document(message.JXTA, walkElement)
		if err != nil {
			return err
		}
		directions = direction(root.Int("Dir"))
		ttl = min(root.Int("TTL"), maxView) - 1
		origin = root.Get("SrcPeerID")
	}
	var failures []error
	for _, d := range []direction{up, down} {
		next := s.neighbour(d)
		if directions&d == 0 || ttl < 1 || next == "" {
			continue
		}
		header := document.New(
			"jxta:LimitedRangeRdvMessage",
			document.Number("TTL", ttl),
			document.Number("Dir", d),
			document.Text("SrcPeerID", origin),
			document.Text("SrcSvcName", names.Rendezvous),
			document.Text("SrcSvcParams", names.Group),
		)
		failures = append(failures, s.endpoint.Send(next, walkService, walkParam, m.With(
			message.Text(message.JXTA, walkServiceElement, service),
			message.Text(message.JXTA, walkParamElement, param),
			message.XML(message.JXTA, walkElement, header))))
	}
	return errors.Join(failures...)
}

func (s *Service) hearWalked(in endpoint.Incoming) error {
	root, err := in.Message.Document(message.JXTA, walkElement)
	if err != nil {
		return err
	}
	in.Service = in.Message.Text(message.JXTA, walkServiceElement)
	in.Param = in.Message.Text(message.JXTA, walkParamElement)
	if !s.IsRendezvous() || root.Int("TTL") < 1 || !mayCarry(in.Service) {
		return errors.New("walk has run out, names no usable service, or has come to an edge")
	}
	if in.Source, err = id.Parse(root.Get("SrcPeerID")); err != nil {
		return err
	}
	in.Message = in.Message.Without(message.JXTA, propagateElement)
	s.endpoint.Deliver(in)
	return nil
}
