// Package discoverysvc implements discovery.Service.
package discoverysvc

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/internal/event"
	"github.com/jims-mesh/jims/overlay/internal/expiring"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/internal/rendezvoussvc"
	"github.com/jims-mesh/jims/overlay/internal/resolversvc"
	"github.com/jims-mesh/jims/overlay/internal/sealed"
	"github.com/jims-mesh/jims/overlay/internal/srdi"
	"github.com/jims-mesh/jims/overlay/rendezvous"
	"github.com/jims-mesh/jims/overlay/resolver"
)

// maxExpiration is the longest that a copy of another peer's advertisement is kept.
const maxExpiration = 2 * time.Hour

// Up to maxAnswered queries are remembered for answeredFor, so that each is answered once.
const (
	maxAnswered = 1024
	answeredFor = 5 * time.Second
)

func tableOf(t discovery.Type) string { return [...]string{"Peers", "Groups", "Adv"}[t] }

func keyOf(q discovery.Query) srdi.Key {
	return srdi.Key{Table: tableOf(q.Type), Field: q.Field, Value: cmp.Or(q.Value, "*")}
}

func validate(q discovery.Query) error {
	knownType := q.Type >= discovery.Peers && q.Type <= discovery.Others
	valueWithoutField := q.Field == "" && q.Value != ""
	if !knownType || q.Limit < 0 || valueWithoutField {
		return errors.New("a discovery query needs a known type, a limit that is not negative, " +
			"and a field for its value")
	}
	return nil
}

// arrival is a result, with what tells it from others and the ID of the query that it answers.
type arrival struct {
	discovery.Result
	identity string
	query    int32
}

type asked struct {
	source id.ID
	query  int32
}

// Service is one peer's discovery service.
type Service struct {
	sealed.Mark
	endpoint   *endpointsvc.Service
	rendezvous *rendezvoussvc.Service
	resolver   *resolversvc.Service
	index      *srdi.Index
	cache      cache
	results    event.Listeners[arrival]
	answered   *expiring.Map[asked, struct{}] // a query may arrive by several ways
}

// New starts the service.
func New(ep *endpointsvc.Service, rdv *rendezvoussvc.Service, res *resolversvc.Service) *Service {
	s := &Service{
		endpoint:   ep,
		rendezvous: rdv,
		resolver:   res,
		cache:      cache{items: map[string]*item{}},
		answered:   expiring.New[asked, struct{}](maxAnswered, answeredFor),
	}
	s.index = srdi.New(ep, rdv, res, srdi.Config{Handler: names.Discovery, Own: s.ownEntries})
	s.publishSelf()
	res.Handle(names.Discovery, resolversvc.Handler{Query: s.hearQuery, Response: s.hearResponse, Index: s.index.Hear})
	rdv.Subscribe(s.hearRendezvous)
	return s
}

func (s *Service) Publish(advertisement *document.Element, lifetime time.Duration) error {
	it, err := publishable(advertisement, lifetime)
	if err != nil {
		return err
	}
	it.own = true
	replaced, err := s.cache.put(it)
	if err == nil {
		s.index.Push(s.entriesAfter(replaced, it)...)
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

func (s *Service) PublishRemote(to id.ID, advertisement *document.Element, lifetime time.Duration) error {
	it, err := publishable(advertisement, lifetime)
	if err != nil {
		return err
	}
	body := response(discovery.Query{Type: it.kind}, []*item{it})
	return s.resolver.Respond(to, resolver.Response{Handler: names.Discovery, Body: body})
}

func (s *Service) Withdraw(advertisement *document.Element) {
	if it, err := newItem(advertisement, 0); err == nil {
		s.index.Push(s.entriesAfter(s.cache.remove(it.identity))...)
	}
}

func (s *Service) Local(q discovery.Query) ([]discovery.Result, error) {
	if err := validate(q); err != nil {
		return nil, err
	}
	var results []discovery.Result
	for _, it := range s.cache.filter(func(it *item) bool { return it.matches(q) }) {
		if root, err := document.Parse(it.text); err == nil {
			results = append(results, discovery.Result{
				Advertisement: root,
				Lifetime:      time.Until(it.expires),
				From:          s.endpoint.ID(),
			})
		}
	}
	return results, nil
}

func (s *Service) Subscribe(listener func(discovery.Result)) (remove func()) {
	return s.results.Add(func(a arrival) { listener(a.Result) })
}

func (s *Service) Ask(q discovery.Query) error {
	return s.send(s.newQuery(q), q)
}

func (s *Service) Search(ctx context.Context, q discovery.Query) ([]discovery.Result, error) {
	query := s.newQuery(q)
	limit := cmp.Or(q.Limit, discovery.MaxResults)
	var mu sync.Mutex
	var results []discovery.Result
	seen := map[string]bool{}
	enough := make(chan struct{}, 1)
	defer s.results.Add(func(a arrival) {
		mu.Lock()
		defer mu.Unlock()
		if a.query != query.ID || seen[a.identity] || len(results) == limit {
			return
		}
		seen[a.identity] = true
		results = append(results, a.Result)
		if len(results) == limit {
			wake.Up(enough)
		}
	})()
	err := s.send(query, q)
	if err != nil {
		return nil, err
	}
	select {
	case <-enough:
	case <-ctx.Done():
	case <-s.endpoint.Done():
		err = endpoint.ErrClosed
	}
	mu.Lock()
	defer mu.Unlock()
	return slices.Clone(results), err
}

func (s *Service) newQuery(q discovery.Query) resolversvc.Query {
	root := document.New(
		"jxta:DiscoveryQuery",
		document.Number("Type", q.Type),
		document.Number("Threshold", cmp.Or(q.Limit, discovery.MaxResults)),
		document.Text("Attr", q.Field),
		document.Text("Value", q.Value),
	)
	return s.resolver.NewQuery(names.Discovery, root.String())
}

func (s *Service) send(query resolversvc.Query, q discovery.Query) error {
	if err := validate(q); err != nil {
		return err
	}
	if q.Peer != "" {
		return s.resolver.Send(q.Peer, query)
	}
	return s.index.Steer(query, keyOf(q), min(cmp.Or(q.Limit, discovery.MaxResults), discovery.MaxResults))
}

// ownLifetimes returns how long each published key has left: the longest, where advertisements share it.
func (s *Service) ownLifetimes() map[srdi.Key]time.Duration {
	lifetimes := map[srdi.Key]time.Duration{}
	for _, it := range s.cache.filter(func(it *item) bool { return it.own }) {
		for _, key := range it.keys {
			lifetimes[key] = max(lifetimes[key], time.Until(it.expires))
		}
	}
	return lifetimes
}

func (s *Service) ownEntries() (entries []srdi.Entry) {
	for key, lifetime := range s.ownLifetimes() {
		entries = append(entries, srdi.Entry{Key: key, Lifetime: lifetime})
	}
	return entries
}

// entriesAfter returns what the index should say of the keys of items that have just come or gone.
func (s *Service) entriesAfter(changed ...*item) (entries []srdi.Entry) {
	changed = slices.DeleteFunc(changed, func(it *item) bool { return it == nil || !it.own })
	if len(changed) == 0 {
		return nil
	}
	lifetimes := s.ownLifetimes()
	for _, it := range changed {
		for _, key := range it.keys {
			if entry := (srdi.Entry{Key: key, Lifetime: lifetimes[key]}); !slices.Contains(entries, entry) {
				entries = append(entries, entry)
			}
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
	case rendezvous.Disconnected, rendezvous.Failed:
		s.publishSelf()
	case rendezvous.BecameRendezvous:
		s.publishSelf()
		_ = s.Publish(s.rendezvous.Entry().Document(), srdi.Forever) // it can do its work without being found this way
	case rendezvous.BecameEdge:
		s.publishSelf()
		s.Withdraw(s.rendezvous.Entry().Document())
	default:
	}
}

// keep caches another peer's advertisement, and returns nil if it is unsound.
func (s *Service) keep(advertisement *document.Element, lifetime time.Duration) *item {
	it, err := newItem(advertisement, lifetime)
	if err != nil {
		return nil
	}
	_, _ = s.cache.put(it) // a full cache does not stop the listeners hearing of it
	return it
}
