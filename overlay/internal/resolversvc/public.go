package resolversvc

import (
	"fmt"
	"sync"

	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/sealed"
	"github.com/jims-mesh/jims/overlay/resolver"
)

// Public returns the service as programs see it, without the index.
func (s *Service) Public() resolver.Service { return public{service: s} }

type public struct {
	sealed.Mark
	service *Service
}

func (p public) Handle(name string, handler resolver.Handler) (remove func(), err error) {
	s := p.service
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, taken := s.handlers[name]; taken || name == "" {
		return nil, fmt.Errorf("the resolver handler name %q is empty or in use: choose another", name)
	}
	s.handlers[name] = s.adapt(handler)
	return sync.OnceFunc(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.handlers, name)
	}), nil
}

func (s *Service) adapt(handler resolver.Handler) (adapted Handler) {
	if handler.Query != nil {
		adapted.Query = func(q Query) error {
			if handler.Query(q.Query) && s.rendezvous.IsRendezvous() {
				return s.Walk(q)
			}
			return nil
		}
	}
	if handler.Response != nil {
		adapted.Response = func(r resolver.Response) error {
			handler.Response(r)
			return nil
		}
	}
	return adapted
}

func (p public) NewQuery(handler, body string) resolver.Query {
	return p.service.NewQuery(handler, body).Query
}

func (p public) Send(to id.ID, q resolver.Query) error {
	return p.service.Send(to, p.service.outgoing(q))
}

func (p public) Walk(q resolver.Query) error {
	return p.service.Walk(p.service.outgoing(q))
}

func (p public) Answer(q resolver.Query, body string) error {
	return p.service.Answer(Query{Query: q}, body)
}
