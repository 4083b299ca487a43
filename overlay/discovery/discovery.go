// Package discovery is JXTA's discovery service: it publishes advertisements, caches them until they expire, and
// finds those of other peers.
//
// Any XML document can be an advertisement. In one that JXTA does not define, the child Id identifies it, and the
// children Id, Name and Key, which may repeat, are searchable.
package discovery

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/event"
	"github.com/jims-mesh/jims/overlay/internal/expiring"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/rendezvous"
	"github.com/jims-mesh/jims/overlay/resolver"
	"github.com/jims-mesh/jims/overlay/srdi"
)

// Type is a class of advertisements.
type Type int

// The types, numbered as on the wire.
const (
	Peers Type = iota
	Groups
	Others
)

func (t Type) table() string { return [...]string{"Peers", "Groups", "Adv"}[t] }

const (
	// MaxResults is the most advertisements that one peer gives for one query.
	MaxResults = 50
	// maxExpiration is the longest that a copy of another peer's advertisement is kept.
	maxExpiration = 2 * time.Hour
)

// Query selects advertisements. With no Field it selects all of the type. Value may begin or end with *.
type Query struct {
	Type         Type
	Field, Value string
	// Limit is how many are wanted; MaxResults by default. Several peers may each give that many.
	Limit int
	// Peer, if set, is the only peer to ask.
	Peer id.ID
}

func (q Query) key() srdi.Key { return srdi.Key{Table: q.Type.table(), Field: q.Field, Value: q.Value} }

func (q Query) validate() error {
	if q.Type < Peers || q.Type > Others || q.Limit < 0 || q.Field == "" && q.Value != "" {
		return errors.New("a discovery query needs a known type, a limit that is not negative, and a field for its value")
	}
	return nil
}

// Result is an advertisement that was found.
type Result struct {
	Advertisement *document.Element
	Lifetime      time.Duration // what is left of it
	From          id.ID
	query         int32
}

type asked struct {
	source id.ID
	query  int32
}

// Service is one peer's discovery service.
type Service struct {
	endpoint   *endpoint.Service
	rendezvous *rendezvous.Service
	resolver   *resolver.Service
	index      *srdi.Index
	cache      cache
	results    event.Listeners[Result]
	answered   *expiring.Map[asked, struct{}] // a query may arrive by several ways
}

// New starts the service.
func New(ep *endpoint.Service, rdv *rendezvous.Service, res *resolver.Service) *Service {
	s := &Service{
		endpoint: ep, rendezvous: rdv, resolver: res,
		cache: cache{items: map[string]*item{}}, answered: expiring.New[asked, struct{}](1024, 5*time.Second),
	}
	s.index = srdi.New(ep, rdv, res, srdi.Config{Handler: names.Discovery, Own: s.ownEntries})
	s.publishSelf()
	res.Handle(names.Discovery, resolver.Handler{Query: s.hearQuery, Response: s.hearResponse, Index: s.index.Hear})
	rdv.Subscribe(s.hearRendezvous)
	return s
}

// Publish keeps an advertisement for its lifetime and lets other peers find it, in place of any with the same ID.
func (s *Service) Publish(advertisement *document.Element, lifetime time.Duration) error {
	it, err := publishable(advertisement, lifetime)
	if err != nil {
		return err
	}
	it.own = true
	replaced, err := s.cache.put(it)
	if err == nil {
		s.index.Push(append(s.withdrawals(replaced), entriesOf(it)...)...)
	}
	return err
}

func publishable(advertisement *document.Element, lifetime time.Duration) (*item, error) {
	if lifetime <= 0 {
		return nil, errors.New("an advertisement needs a lifetime above zero")
	}
	it, err := newItem(advertisement, min(lifetime, srdi.Forever))
	if err == nil {
		_, err = document.Parse(it.text) // a bad element name is better reported here than dropped by every reader
	}
	return it, err
}

// PublishRemote puts an advertisement into another peer's cache or, if to is empty, into the rendezvous'.
func (s *Service) PublishRemote(to id.ID, advertisement *document.Element, lifetime time.Duration) error {
	it, err := publishable(advertisement, lifetime)
	if err != nil {
		return err
	}
	return s.resolver.Respond(to, resolver.Response{Handler: names.Discovery, Body: response(Query{Type: it.kind}, []*item{it})})
}

// Withdraw removes an advertisement from the cache and the index. Other peers' copies last until they expire.
func (s *Service) Withdraw(advertisement *document.Element) {
	if it, err := newItem(advertisement, 0); err == nil {
		s.index.Push(s.withdrawals(s.cache.remove(it.identity))...)
	}
}

// Local returns what the cache holds for a query, without limit.
func (s *Service) Local(q Query) []Result {
	if q.validate() != nil {
		return nil
	}
	var results []Result
	for _, it := range s.cache.filter(func(it *item) bool { return it.matches(q) }) {
		if root, err := document.Parse(it.text); err == nil {
			results = append(results, Result{Advertisement: root, Lifetime: time.Until(it.expires), From: s.endpoint.ID()})
		}
	}
	return results
}

// Subscribe adds a listener, which must not block, for every advertisement that arrives, asked for or not.
func (s *Service) Subscribe(listener func(Result)) (remove func()) {
	return s.results.Add(listener)
}

// Ask sends a query and returns. What comes back goes to the cache and to the listeners.
func (s *Service) Ask(q Query) error {
	return s.send(s.newQuery(q), q)
}

// Search asks other peers, and returns when q.Limit different advertisements have come or ctx ends. Peers with
// no match say nothing, so ctx should have a deadline.
func (s *Service) Search(ctx context.Context, q Query) ([]Result, error) {
	query, limit := s.newQuery(q), cmp.Or(q.Limit, MaxResults)
	arrivals := make(chan Result, 4*MaxResults)
	defer s.Subscribe(func(r Result) {
		if r.query == query.ID {
			select {
			case arrivals <- r:
			default:
			}
		}
	})()
	if err := s.send(query, q); err != nil {
		return nil, err
	}
	var results []Result
	seen := map[string]bool{}
	for len(results) < limit {
		select {
		case r := <-arrivals:
			if it, err := newItem(r.Advertisement, 0); err == nil && !seen[it.identity] {
				seen[it.identity] = true
				results = append(results, r)
			}
		case <-ctx.Done():
			return results, nil
		case <-s.endpoint.Done():
			return results, endpoint.ErrClosed
		}
	}
	return results, nil
}

func (s *Service) newQuery(q Query) resolver.Query {
	root := document.New("jxta:DiscoveryQuery", document.Number("Type", q.Type), document.Number("Threshold", cmp.Or(q.Limit, MaxResults)),
		document.Text("Attr", q.Field), document.Text("Value", q.Value))
	return s.resolver.NewQuery(names.Discovery, root.String())
}

func (s *Service) send(query resolver.Query, q Query) error {
	if err := q.validate(); err != nil {
		return err
	}
	if q.Peer != "" {
		return s.resolver.Send(q.Peer, query)
	}
	return s.index.Steer(query, q.key(), min(cmp.Or(q.Limit, MaxResults), MaxResults))
}

func entriesOf(it *item) []srdi.Entry {
	var entries []srdi.Entry
	for _, key := range it.keys {
		entries = append(entries, srdi.Entry{Key: key, Lifetime: time.Until(it.expires)})
	}
	return entries
}

// ownEntries is in order of lifetime, so that a key which advertisements share ends up with the longest.
func (s *Service) ownEntries() []srdi.Entry {
	var entries []srdi.Entry
	for _, it := range s.cache.filter(func(it *item) bool { return it.own }) {
		entries = append(entries, entriesOf(it)...)
	}
	slices.SortFunc(entries, func(a, b srdi.Entry) int { return cmp.Compare(a.Lifetime, b.Lifetime) })
	return entries
}

// withdrawals returns the keys of a removed item that nothing published has any longer.
func (s *Service) withdrawals(removed *item) []srdi.Entry {
	if removed == nil || !removed.own {
		return nil
	}
	remaining := s.ownEntries()
	var entries []srdi.Entry
	for _, key := range removed.keys {
		if !slices.ContainsFunc(remaining, func(entry srdi.Entry) bool { return entry.Key == key }) {
			entries = append(entries, srdi.Entry{Key: key})
		}
	}
	return entries
}

// publishSelf refreshes the local peer's advertisement, whose keys never change and so need no push.
func (s *Service) publishSelf() {
	if it, err := newItem(s.rendezvous.Advertisement().Document(), srdi.Forever); err == nil {
		it.own = true
		_, _ = s.cache.put(it)
	}
}

func (s *Service) hearRendezvous(e rendezvous.Event) {
	switch e.Kind {
	case rendezvous.ClientConnected, rendezvous.ClientRenewed:
		s.keep(e.Peer.Document(), maxExpiration)
	case rendezvous.ClientDisconnected, rendezvous.ClientFailed:
		s.Withdraw(e.Peer.Document())
	case rendezvous.Connected, rendezvous.Renewed:
		s.keep(e.Peer.Document(), maxExpiration)
		s.publishSelf()
	case rendezvous.Disconnected, rendezvous.Failed, rendezvous.BecameEdge, rendezvous.BecameRendezvous:
		s.publishSelf()
	default:
	}
}

func (s *Service) keep(advertisement *document.Element, lifetime time.Duration) (sound bool) {
	it, err := newItem(advertisement, lifetime)
	if err == nil {
		_, _ = s.cache.put(it) // a full cache does not stop the listeners hearing of it
	}
	return err == nil
}
