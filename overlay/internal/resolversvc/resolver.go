// Package resolversvc implements resolver.Service, and carries index messages and forwarded queries for the
// other services.
package resolversvc

import (
	"errors"
	"math"
	"math/rand/v2"
	"sync"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/internal/rendezvoussvc"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/resolver"
)

// Each is both the service param and the name of the element.
const (
	queryParam    = names.Group + "ORes"
	responseParam = names.Group + "IRes"
	indexParam    = names.Group + "Srdi"

	maxHops = 2
)

// Query is a query with what is needed to pass it on.
type Query struct {
	resolver.Query
	Hops int // how often it has been forwarded by index
	// From is the peer that sent it here, or that began its walk.
	From id.ID

	sourceRoute *document.Element
	arrivedIn   message.Message
}

// Walked reports whether the query came by a walk.
func (q Query) Walked() bool { return rendezvoussvc.Walked(q.arrivedIn) }

// Handler is what a service registers. Its functions, any of which may be nil, must not block; an error is logged.
type Handler struct {
	Query    func(Query) error
	Response func(resolver.Response) error
	Index    func(from id.ID, payload string) error
}

// Service is one peer's resolver.
type Service struct {
	endpoint   *endpointsvc.Service
	rendezvous *rendezvoussvc.Service

	mu       sync.Mutex
	handlers map[string]Handler
	lastID   int32
}

// New starts the service.
func New(ep *endpointsvc.Service, rdv *rendezvoussvc.Service) *Service {
	// IDs start at random, so that late answers to an earlier run's queries match nothing.
	s := &Service{endpoint: ep, rendezvous: rdv, handlers: map[string]Handler{}, lastID: rand.Int32()}
	rdv.Steer(names.Resolver)
	for param, hear := range map[string]func(endpoint.Incoming, *document.Element, Handler) error{
		queryParam: s.hearQuery, responseParam: hearResponse, indexParam: hearIndex,
	} {
		ep.Listen(names.Resolver, param, func(in endpoint.Incoming) {
			root, err := in.Message.Document(message.JXTA, param)
			if err == nil {
				err = hear(in, root, s.handler(root.Get("HandlerName")))
			}
			if err != nil {
				ep.Drop(in, err)
			}
		})
	}
	return s
}

// Handle registers the handler of one of the peer's own services.
func (s *Service) Handle(name string, handler Handler) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handlers[name] = handler
}

func (s *Service) handler(name string) Handler {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.handlers[name]
}

// NewQuery returns a query from this peer with a fresh, positive ID.
func (s *Service) NewQuery(handler, body string) Query {
	s.mu.Lock()
	s.lastID = s.lastID%math.MaxInt32 + 1
	q := resolver.Query{Handler: handler, ID: s.lastID, Source: s.endpoint.ID(), Body: body}
	s.mu.Unlock()
	return s.outgoing(q)
}

// outgoing adds the way back to a query of this peer's own.
func (s *Service) outgoing(q resolver.Query) Query {
	out := Query{Query: q, From: s.endpoint.ID()}
	if q.Source == s.endpoint.ID() {
		out.sourceRoute = s.endpoint.Route().Document()
	}
	return out
}

func (q Query) element() message.Element {
	root := document.New(
		"jxta:ResolverQuery",
		document.Text("HandlerName", q.Handler),
		document.Number("QueryID", q.ID),
		document.Number("HC", q.Hops),
		document.Text("SrcPeerID", q.Source),
	)
	if q.sourceRoute != nil {
		root.Add(document.New("SrcPeerRoute", q.sourceRoute))
	}
	return message.XML(message.JXTA, queryParam, root.Add(document.Text("Query", q.Body)))
}

// Send sends a query to one peer.
func (s *Service) Send(to id.ID, q Query) error {
	return s.endpoint.Send(to, names.Resolver, queryParam, message.Message{q.element()})
}

// Forward sends a query on to a peer that an index names, unless it has been forwarded too often.
func (s *Service) Forward(to id.ID, q Query) error {
	q.Hops++
	if q.Hops > maxHops {
		return nil
	}
	return s.Send(to, q)
}

// Walk sends a query to whoever may know: from an edge to its rendezvous, and from a rendezvous along the peer view.
func (s *Service) Walk(q Query) error {
	return s.rendezvous.Walk(names.Resolver, queryParam, q.arrivedIn.With(q.element()))
}

// Respond sends a response to a peer or, if to is empty, the way that Walk goes.
func (s *Service) Respond(to id.ID, r resolver.Response) error {
	return s.send(to, responseParam, document.New("jxta:ResolverResponse",
		document.Text("HandlerName", r.Handler), document.Number("QueryID", r.ID), document.Text("Response", r.Body)))
}

// Answer responds to a query.
func (s *Service) Answer(q Query, body string) error {
	return s.Respond(q.Source, resolver.Response{Handler: q.Handler, ID: q.ID, Body: body})
}

// SendIndex sends index entries to a handler of a peer.
func (s *Service) SendIndex(to id.ID, handler, payload string) error {
	root := document.New("jxta:ResolverSRDI", document.Text("HandlerName", handler), document.Text("Payload", payload))
	return s.send(to, indexParam, root)
}

func (s *Service) send(to id.ID, param string, root *document.Element) error {
	m := message.Message{message.XML(message.JXTA, param, root)}
	if to == "" {
		return s.rendezvous.Walk(names.Resolver, param, m)
	}
	return s.endpoint.Send(to, names.Resolver, param, m)
}

func (s *Service) hearQuery(in endpoint.Incoming, root *document.Element, handler Handler) error {
	source, err := id.Parse(root.Get("SrcPeerID"))
	if err != nil {
		return err
	}
	q := Query{
		Query: resolver.Query{
			Handler: root.Get("HandlerName"),
			ID:      int32(root.Int("QueryID")),
			Source:  source,
			Body:    root.Get("Query"),
		},
		Hops:      root.Int("HC"),
		From:      in.Source,
		arrivedIn: in.Message,
	}
	if q.Hops < 0 || q.Hops > maxHops {
		return errors.New("query has been forwarded too often")
	}
	if route, err := adv.ParseRoute(root.Child("SrcPeerRoute").Child("jxta:RA")); err == nil && route.Peer == source {
		q.sourceRoute = route.Document()
		s.endpoint.Learn(route)
	}
	switch {
	case handler.Query != nil:
		return handler.Query(q)
	case s.rendezvous.IsRendezvous():
		return s.Walk(q)
	}
	return errNoHandler
}

var errNoHandler = errors.New("no such resolver handler")

func hearResponse(in endpoint.Incoming, root *document.Element, handler Handler) error {
	if handler.Response == nil {
		return errNoHandler
	}
	return handler.Response(resolver.Response{
		Handler: root.Get("HandlerName"),
		ID:      int32(root.Int("QueryID")),
		From:    in.Source,
		Body:    root.Get("Response"),
	})
}

func hearIndex(in endpoint.Incoming, root *document.Element, handler Handler) error {
	if handler.Index == nil {
		return errNoHandler
	}
	return handler.Index(in.Source, root.Get("Payload"))
}
