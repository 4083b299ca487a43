package pipesvc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/resolversvc"
	"github.com/jims-mesh/jims/overlay/pipe"
	"github.com/jims-mesh/jims/overlay/resolver"
)

const (
	firstRequery = 250 * time.Millisecond
	lastRequery  = 30 * time.Second
	// listenersAsked is how many listeners a query goes to, since the index may still name some that have gone.
	listenersAsked = 4
	// A query that only certain peers may answer goes to more, since most listeners will not be among those.
	askedPerInvited = 16
	maxAsked        = 64
)

type binding struct {
	pipe, peer id.ID
	kind       adv.PipeType
}

func (s *Service) Bind(ctx context.Context, ad adv.Pipe, among ...id.ID) (pipe.Output, error) {
	if err := ad.Validate(); err != nil {
		return nil, err
	}
	suits := func(b binding) bool {
		return b.pipe == ad.ID && b.kind == ad.Type && (len(among) == 0 || slices.Contains(among, b.peer))
	}
	if ad.Type == adv.Propagate {
		return s.To(ad, ""), nil
	}
	if s.input(ad.ID, ad.Type) != nil && suits(binding{ad.ID, s.endpoint.ID(), ad.Type}) {
		return s.To(ad, s.endpoint.ID()), nil
	}
	if cached, _ := s.bindings.Get(ad.ID); suits(cached) {
		return s.To(ad, cached.peer), nil
	}
	found := make(chan id.ID, 1)
	defer s.bound.Add(func(b binding) {
		if suits(b) {
			select {
			case found <- b.peer:
			default:
			}
		}
	})()
	for pause := firstRequery; ; pause = min(2*pause, lastRequery) {
		err := s.ask(ad, among)
		select {
		case peer := <-found:
			return s.To(ad, peer), nil
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, fmt.Errorf("no listener found for pipe %s: %w", ad.ID, errors.Join(ctx.Err(), err))
		case <-s.endpoint.Done():
			return nil, endpoint.ErrClosed
		}
	}
}

func resolution(kind string, ad adv.Pipe, peers ...id.ID) *document.Element {
	root := document.New("jxta:PipeResolver",
		document.Text("MsgType", kind), document.Text("PipeId", ad.ID), document.Text("Type", ad.Type))
	for _, peer := range peers {
		root.Add(document.Text("Peer", peer))
	}
	return root
}

func parseResolution(body, kind string) (*document.Element, adv.Pipe, error) {
	root, err := document.Parse(body)
	if err != nil {
		return nil, adv.Pipe{}, err
	}
	pipeID, err := id.Parse(root.Get("PipeId"))
	if err != nil || root.Get("MsgType") != kind {
		return nil, adv.Pipe{}, errors.Join(errors.New("not a pipe "+kind), err)
	}
	ad := adv.Pipe{ID: pipeID, Type: adv.PipeType(root.Get("Type"))}
	return root, ad, ad.Validate()
}

func (s *Service) ask(ad adv.Pipe, among []id.ID) error {
	q := s.resolver.NewQuery(handlerName, resolution("Query", ad, among...).String())
	if len(among) == 0 {
		return s.index.Steer(q, keyOf(ad), listenersAsked)
	}
	var failures []error
	for _, peer := range among {
		failures = append(failures, s.resolver.Send(peer, q))
	}
	return errors.Join(failures...)
}

func (s *Service) answer(ad adv.Pipe, found bool) string {
	root := resolution("Answer", ad, s.endpoint.ID()).Add(document.Text("Found", fmt.Sprint(found)))
	if found {
		root.Add(document.Text("PeerAdv", s.rendezvous.Advertisement().Document().String()))
	}
	return root.String()
}

func (s *Service) hearQuery(q resolversvc.Query) error {
	root, ad, err := parseResolution(q.Body, "Query")
	if err != nil {
		return err
	}
	among := root.All("Peer")
	isSelf := func(peer *document.Element) bool { return peer.Text == string(s.endpoint.ID()) }
	invited := len(among) == 0 || slices.ContainsFunc(among, isSelf)
	listening := s.input(ad.ID, ad.Type) != nil
	switch {
	case listening && invited:
		return s.resolver.Answer(q, s.answer(ad, true))
	case s.rendezvous.IsRendezvous():
		return s.index.Steer(q, keyOf(ad), max(listenersAsked, min(askedPerInvited*len(among), maxAsked)))
	case !listening && q.Hops > 0:
		return s.resolver.Respond(q.From, resolver.Response{Handler: handlerName, ID: q.ID, Body: s.answer(ad, false)})
	}
	return nil
}

func (s *Service) hearAnswer(r resolver.Response) error {
	root, ad, err := parseResolution(r.Body, "Answer")
	if err != nil {
		return err
	}
	if root.Get("Found") == "false" {
		s.index.Withdraw(r.From, keyOf(ad))
		if cached, _ := s.bindings.Get(ad.ID); cached.peer == r.From {
			s.bindings.Delete(ad.ID)
		}
		return nil
	}
	peer, err := id.Parse(root.Get("Peer"))
	if err != nil {
		return err
	}
	if inner, err := document.Parse(root.Get("PeerAdv")); err == nil {
		if listener, err := adv.ParsePeer(inner); err == nil && listener.ID == peer && !s.endpoint.Knows(peer) {
			s.endpoint.Learn(listener.Route)
		}
	}
	b := binding{ad.ID, peer, ad.Type}
	s.bindings.Put(ad.ID, b)
	s.bound.Tell(b)
	return nil
}

func (s *Service) hearEndpoint(e endpoint.Event) {
	if e.Kind != endpoint.Unreachable {
		return
	}
	for _, b := range s.bindings.Values() {
		if b.peer == e.Peer {
			s.bindings.Delete(b.pipe)
		}
	}
}
