// Package pipe is JXTA's pipe service. A pipe is a name that messages are sent to, wherever its listener is: one
// listener for a unicast pipe, and all of them for a propagate pipe. Pipes may drop messages.
package pipe

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/event"
	"github.com/jims-mesh/jims/overlay/internal/expiring"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/rendezvous"
	"github.com/jims-mesh/jims/overlay/resolver"
	"github.com/jims-mesh/jims/overlay/secure"
	"github.com/jims-mesh/jims/overlay/srdi"
)

const (
	unicastService  = "PipeService"
	handlerName     = "JxtaPipeResolver"
	maxBindings     = 4096
	bindingLifetime = 20 * time.Minute
	inputQueue      = 128
)

// ErrClosed is returned by Receive on a closed input.
var ErrClosed = errors.New("the pipe is closed")

// Received is a message from a pipe. Only a secure pipe proves its source.
type Received struct {
	Message message.Message
	Source  id.ID
}

// Service is one peer's pipe service.
type Service struct {
	endpoint   *endpoint.Service
	rendezvous *rendezvous.Service
	resolver   *resolver.Service
	secure     *secure.Transport
	index      *srdi.Index
	bindings   *expiring.Map[id.ID, binding]
	bound      event.Listeners[binding]
	seen       *expiring.Map[string, struct{}]

	mu     sync.Mutex
	inputs map[id.ID]*Input
}

// New starts the service. Secure pipes use the given transport.
func New(ep *endpoint.Service, rdv *rendezvous.Service, res *resolver.Service, tls *secure.Transport) *Service {
	s := &Service{
		endpoint: ep, rendezvous: rdv, resolver: res, secure: tls, inputs: map[id.ID]*Input{},
		bindings: expiring.New[id.ID, binding](maxBindings, bindingLifetime),
		seen:     expiring.New[string, struct{}](maxSeen, seenLifetime),
	}
	s.index = srdi.New(ep, rdv, res, srdi.Config{Handler: handlerName, Own: s.ownEntries, Unreplicated: string(adv.Propagate)})
	res.Handle(handlerName, resolver.Handler{Query: s.hearQuery, Response: s.hearAnswer, Index: s.index.Hear})
	ep.Listen(unicastService, "", func(in endpoint.Incoming) { s.hearUnicast(in, adv.Unicast) })
	tls.Listen(unicastService, func(in endpoint.Incoming) { s.hearUnicast(in, adv.UnicastSecure) })
	ep.Listen(wireService, names.Group, s.hearWire)
	rdv.Steer(wireService)
	ep.Subscribe(s.hearEndpoint)
	return s
}

// Input is the receiving end of a pipe.
type Input struct {
	service  *Service
	pipe     adv.Pipe
	listener func(Received)
	queue    chan Received
	closed   chan struct{}
}

// Listen opens the receiving end of a pipe. Messages go to listener, which must not block, or if that is nil to a
// queue of 128 that Receive reads.
func (s *Service) Listen(pipe adv.Pipe, listener func(Received)) (*Input, error) {
	if err := pipe.Validate(); err != nil {
		return nil, err
	}
	in := &Input{service: s, pipe: pipe, listener: listener, closed: make(chan struct{})}
	if listener == nil {
		in.queue = make(chan Received, inputQueue)
	}
	s.mu.Lock()
	if s.inputs[pipe.ID] != nil {
		s.mu.Unlock()
		return nil, fmt.Errorf("this peer already listens to pipe %s", pipe.ID)
	}
	s.inputs[pipe.ID] = in
	s.mu.Unlock()
	s.index.Push(srdi.Entry{Key: keyOf(pipe), Lifetime: srdi.Forever})
	return in, nil
}

// Receive waits for the next message in the queue.
func (in *Input) Receive(ctx context.Context) (Received, error) {
	select {
	case r := <-in.queue:
		return r, nil
	case <-ctx.Done():
		return Received{}, ctx.Err()
	case <-in.closed:
	case <-in.service.endpoint.Done():
	}
	return Received{}, ErrClosed
}

// Close stops listening, and withdraws the pipe from the index.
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

func (in *Input) deliver(r Received) {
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

func (s *Service) input(pipe id.ID, kind adv.PipeType) *Input {
	s.mu.Lock()
	defer s.mu.Unlock()
	if in := s.inputs[pipe]; in != nil && in.pipe.Type == kind {
		return in
	}
	return nil
}

func (s *Service) hearUnicast(in endpoint.Incoming, kind adv.PipeType) {
	if input := s.input(id.ID(in.Param), kind); input != nil {
		input.deliver(Received{in.Message, in.Source})
	} else if pipe, err := id.Parse(in.Param); err == nil {
		// A negative answer clears the sender's binding, so that its next Bind finds where the pipe is now.
		_ = s.resolver.Respond(in.Source, resolver.Response{Handler: handlerName, Body: s.answer(adv.Pipe{ID: pipe, Type: kind}, false)})
	}
}

func keyOf(pipe adv.Pipe) srdi.Key {
	return srdi.Key{Table: string(pipe.Type), Field: "Id", Value: string(pipe.ID)}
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
	service *Service
	pipe    adv.Pipe
	peer    id.ID
}

// To returns the sending end of a unicast pipe whose listener is known, without asking anyone.
func (s *Service) To(pipe adv.Pipe, listener id.ID) *Output {
	return &Output{s, pipe, listener}
}

// Peer returns the listener that a unicast pipe is bound to.
func (out *Output) Peer() id.ID { return out.peer }

// Send sends a message without waiting for the network. Success does not mean that it will arrive.
func (out *Output) Send(m message.Message) error {
	switch out.pipe.Type {
	case adv.Propagate:
		return out.service.sendWire(out.pipe, m)
	case adv.UnicastSecure:
		return out.service.secure.Send(out.peer, unicastService, string(out.pipe.ID), m)
	default:
		return out.service.endpoint.Send(out.peer, unicastService, string(out.pipe.ID), m)
	}
}
