package pipe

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
	"github.com/jims-mesh/jims/overlay/resolver"
)

const (
	firstRequery = 250 * time.Millisecond
	lastRequery  = 30 * time.Second
	// listenersAsked allows for entries of listeners that have gone without a word.
	listenersAsked = 4
)

type binding struct {
	pipe, peer id.ID
	kind       adv.PipeType
}

// Bind returns the sending end of a pipe. For a unicast pipe it looks for a listener, among the given peers if
// there are any: on this peer, in the cache, and then by asking until ctx ends.
func (s *Service) Bind(ctx context.Context, pipe adv.Pipe, among ...id.ID) (*Output, error) {
	if err := pipe.Validate(); err != nil {
		return nil, err
	}
	suits := func(b binding) bool {
		return b.pipe == pipe.ID && b.kind == pipe.Type && (len(among) == 0 || slices.Contains(among, b.peer))
	}
	if pipe.Type == adv.Propagate {
		return s.To(pipe, ""), nil
	}
	if s.input(pipe.ID, pipe.Type) != nil && suits(binding{pipe.ID, s.endpoint.ID(), pipe.Type}) {
		return s.To(pipe, s.endpoint.ID()), nil
	}
	if cached, _ := s.bindings.Get(pipe.ID); suits(cached) {
		return s.To(pipe, cached.peer), nil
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
		err := s.ask(pipe, among)
		select {
		case peer := <-found:
			return s.To(pipe, peer), nil
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, fmt.Errorf("no listener found for pipe %s: %w", pipe.ID, errors.Join(ctx.Err(), err))
		case <-s.endpoint.Done():
			return nil, endpoint.ErrClosed
		}
	}
}

func resolution(kind string, pipe adv.Pipe, peers ...id.ID) *document.Element {
	root := document.New("jxta:PipeResolver", document.Text("MsgType", kind), document.Text("PipeId", pipe.ID), document.Text("Type", pipe.Type))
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
	pipe := adv.Pipe{ID: pipeID, Type: adv.PipeType(root.Get("Type"))}
	return root, pipe, pipe.Validate()
}

func (s *Service) ask(pipe adv.Pipe, among []id.ID) error {
	q := s.resolver.NewQuery(handlerName, resolution("Query", pipe, among...).String())
	if len(among) == 0 {
		return s.index.Steer(q, keyOf(pipe), listenersAsked)
	}
	var failures []error
	for _, peer := range among {
		failures = append(failures, s.resolver.Send(peer, q))
	}
	return errors.Join(failures...)
}

func (s *Service) answer(pipe adv.Pipe, found bool) string {
	root := resolution("Answer", pipe, s.endpoint.ID()).Add(document.Text("Found", fmt.Sprint(found)))
	if found {
		root.Add(document.Text("PeerAdv", s.rendezvous.Advertisement().Document().String()))
	}
	return root.String()
}

func (s *Service) hearQuery(q resolver.Query) error {
	root, pipe, err := parseResolution(q.Body, "Query")
	if err != nil {
		return err
	}
	among := root.All("Peer")
	invited := len(among) == 0 || slices.ContainsFunc(among, func(peer *document.Element) bool { return peer.Text == string(s.endpoint.ID()) })
	listening := s.input(pipe.ID, pipe.Type) != nil
	switch {
	case listening && invited:
		return s.resolver.Answer(q, s.answer(pipe, true))
	case s.rendezvous.IsRendezvous():
		return s.index.Steer(q, keyOf(pipe), max(listenersAsked, min(16*len(among), 64)))
	case !listening && q.Hops > 0:
		return s.resolver.Respond(q.From, resolver.Response{Handler: handlerName, ID: q.ID, Body: s.answer(pipe, false)})
	}
	return nil
}

func (s *Service) hearAnswer(r resolver.Response) error {
	root, pipe, err := parseResolution(r.Body, "Answer")
	if err != nil {
		return err
	}
	if root.Get("Found") == "false" {
		s.index.Withdraw(r.From, keyOf(pipe))
		if cached, _ := s.bindings.Get(pipe.ID); cached.peer == r.From {
			s.bindings.Delete(pipe.ID)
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
	b := binding{pipe.ID, peer, pipe.Type}
	s.bindings.Put(pipe.ID, b)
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
