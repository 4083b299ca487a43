// Package pipesvc implements pipe.Service.
package pipesvc

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/internal/event"
	"github.com/jims-mesh/jims/overlay/internal/expiring"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/internal/rendezvoussvc"
	"github.com/jims-mesh/jims/overlay/internal/resolversvc"
	"github.com/jims-mesh/jims/overlay/internal/sealed"
	"github.com/jims-mesh/jims/overlay/internal/secure"
	"github.com/jims-mesh/jims/overlay/internal/srdi"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/pipe"
	"github.com/jims-mesh/jims/overlay/resolver"
)

const (
	unicastService  = "PipeService"
	handlerName     = "JxtaPipeResolver"
	maxBindings     = 4096
	bindingLifetime = 20 * time.Minute
	inputQueue      = 128
)

// Service is one peer's pipe service.
type Service struct {
	sealed.Mark
	endpoint   *endpointsvc.Service
	rendezvous *rendezvoussvc.Service
	resolver   *resolversvc.Service
	secure     *secure.Transport
	index      *srdi.Index
	bindings   *expiring.Map[id.ID, binding]
	bound      event.Listeners[binding]
	seen       *expiring.Map[string, struct{}]

	mu     sync.Mutex
	inputs map[id.ID]*Input
}

// New starts the service. Secure pipes use the given transport.
func New(
	ep *endpointsvc.Service,
	rdv *rendezvoussvc.Service,
	res *resolversvc.Service,
	tls *secure.Transport,
) *Service {
	s := &Service{
		endpoint:   ep,
		rendezvous: rdv,
		resolver:   res,
		secure:     tls,
		inputs:     map[id.ID]*Input{},
		bindings:   expiring.New[id.ID, binding](maxBindings, bindingLifetime),
		seen:       expiring.New[string, struct{}](maxSeen, seenLifetime),
	}
	s.index = srdi.New(ep, rdv, res, srdi.Config{
		Handler:      handlerName,
		Own:          s.ownEntries,
		Unreplicated: string(adv.Propagate),
	})
	res.Handle(handlerName, resolversvc.Handler{Query: s.hearQuery, Response: s.hearAnswer, Index: s.index.Hear})
	ep.Listen(unicastService, "", func(in endpoint.Incoming) { s.hearUnicast(in, adv.Unicast) })
	tls.Listen(unicastService, func(in endpoint.Incoming) { s.hearUnicast(in, adv.UnicastSecure) })
	ep.Listen(wireService, names.Group, s.hearWire)
	rdv.Steer(wireService)
	ep.Subscribe(s.hearEndpoint)
	return s
}

// Input is the receiving end of a pipe.
type Input struct {
	sealed.Mark
	service  *Service
	pipe     adv.Pipe
	listener func(pipe.Received)
	queue    chan pipe.Received
	closed   chan struct{}
}

func (s *Service) Listen(ad adv.Pipe, listener func(pipe.Received)) (pipe.Input, error) {
	if err := ad.Validate(); err != nil {
		return nil, err
	}
	in := &Input{service: s, pipe: ad, listener: listener, closed: make(chan struct{})}
	if listener == nil {
		in.queue = make(chan pipe.Received, inputQueue)
	}
	s.mu.Lock()
	if s.inputs[ad.ID] != nil {
		s.mu.Unlock()
		return nil, fmt.Errorf("this peer already listens to pipe %s", ad.ID)
	}
	s.inputs[ad.ID] = in
	s.mu.Unlock()
	s.index.Push(srdi.Entry{Key: keyOf(ad), Lifetime: srdi.Forever})
	return in, nil
}

func (in *Input) Receive(ctx context.Context) (pipe.Received, error) {
	select {
	case r := <-in.queue:
		return r, nil
	case <-ctx.Done():
		return pipe.Received{}, ctx.Err()
	case <-in.closed:
	case <-in.service.endpoint.Done():
	}
	return pipe.Received{}, pipe.ErrClosed
}

func (in *Input) Close() {
	s := in.service
	s.mu.Lock()
	open := s.inputs[in.pipe.ID] == in
	if open {
		delete(s.inputs, in.pipe.ID)
		close(in.closed)
	}
	s.mu.Unlock()
	if open {
		s.index.Push(srdi.Entry{Key: keyOf(in.pipe)})
	}
}

func (in *Input) deliver(r pipe.Received) {
	if in.listener != nil {
		in.listener(r)
		return
	}
	select {
	case in.queue <- r:
	default:
		in.service.endpoint.Log().Debug("pipe message dropped: the queue is full", "pipe", in.pipe.ID)
	}
}

func (s *Service) input(pipeID id.ID, kind adv.PipeType) *Input {
	s.mu.Lock()
	defer s.mu.Unlock()
	if in := s.inputs[pipeID]; in != nil && in.pipe.Type == kind {
		return in
	}
	return nil
}

func (s *Service) hearUnicast(in endpoint.Incoming, kind adv.PipeType) {
	if input := s.input(id.ID(in.Param), kind); input != nil {
		input.deliver(pipe.Received{Message: in.Message, Source: in.Source})
	} else if pipeID, err := id.Parse(in.Param); err == nil {
		// A negative answer clears the sender's binding, so that its next Bind finds where the pipe is now.
		refusal := s.answer(adv.Pipe{ID: pipeID, Type: kind}, false)
		_ = s.resolver.Respond(in.Source, resolver.Response{Handler: handlerName, Body: refusal})
	}
}

func keyOf(ad adv.Pipe) srdi.Key {
	return srdi.Key{Table: string(ad.Type), Field: "Id", Value: string(ad.ID)}
}

func (s *Service) ownEntries() []srdi.Entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	var entries []srdi.Entry
	for _, in := range s.inputs {
		entries = append(entries, srdi.Entry{Key: keyOf(in.pipe), Lifetime: srdi.Forever})
	}
	return entries
}

// Output is the sending end of a pipe.
type Output struct {
	sealed.Mark
	service *Service
	pipe    adv.Pipe
	peer    id.ID
}

func (s *Service) To(ad adv.Pipe, listener id.ID) pipe.Output {
	return &Output{service: s, pipe: ad, peer: listener}
}

func (out *Output) Peer() id.ID { return out.peer }

func (out *Output) Send(m message.Message) error {
	if err := out.pipe.Validate(); err != nil {
		return err
	}
	if out.peer == "" && out.pipe.Type != adv.Propagate {
		return errors.New("a unicast pipe needs a listener: name one, or use Bind")
	}
	switch out.pipe.Type {
	case adv.Propagate:
		return out.service.sendWire(out.pipe, m)
	case adv.UnicastSecure:
		return out.service.secure.Send(out.peer, unicastService, string(out.pipe.ID), m)
	default:
		return out.service.endpoint.Send(out.peer, unicastService, string(out.pipe.ID), m)
	}
}
