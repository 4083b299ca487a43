package discoverysvc

import (
	"errors"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/internal/millis"
	"github.com/jims-mesh/jims/overlay/internal/resolversvc"
	"github.com/jims-mesh/jims/overlay/resolver"
)

// maxResponseText keeps a response within one message even if every character is escaped twice.
const maxResponseText = 24 << 10

func (s *Service) hearQuery(query resolversvc.Query) error {
	root, err := document.Parse(query.Body)
	if err != nil {
		return err
	}
	q := discovery.Query{
		Type:  discovery.Type(root.Int("Type")),
		Field: root.Get("Attr"),
		Value: root.Get("Value"),
		Limit: min(root.Int("Threshold"), discovery.MaxResults),
	}
	if err := validate(q); err != nil {
		return err
	}
	onlySelf := q.Limit == 0 // in JXTA, that asks each peer for its own advertisement
	if onlySelf {
		if q.Type != discovery.Peers {
			return errors.New("discovery query wants no results")
		}
		q = discovery.Query{Type: discovery.Peers, Field: "PID", Value: string(s.endpoint.ID()), Limit: 1}
	}
	found := s.cache.filter(func(it *item) bool { return it.matches(q) })
	found = found[:min(len(found), q.Limit)]
	if query.Source != s.endpoint.ID() && s.answered.Put(asked{query.Source, query.ID}, struct{}{}) {
		if err := s.answer(query, q, found); err != nil {
			return err
		}
	}
	if len(found) == q.Limit || !s.rendezvous.IsRendezvous() {
		return nil
	}
	// The cache may have given the very ones that the publishers have, so they are asked for the full number.
	return s.index.Steer(query, keyOf(q), q.Limit)
}

func (s *Service) answer(query resolversvc.Query, q discovery.Query, found []*item) error {
	for len(found) > 0 {
		n, size := 0, 0
		for ; n < len(found) && size+len(found[n].text) <= maxResponseText; n++ {
			size += len(found[n].text)
		}
		if err := s.resolver.Answer(query, response(q, found[:n])); err != nil {
			return err
		}
		found = found[n:]
	}
	return nil
}

func response(q discovery.Query, found []*item) string {
	root := document.New(
		"jxta:DiscoveryResponse",
		document.Number("Count", len(found)),
		document.Number("Type", q.Type),
		document.Text("Attr", q.Field),
		document.Text("Value", q.Value),
	)
	for _, it := range found {
		lifetime := min(time.Until(it.expires), maxExpiration)
		expiration := document.Attribute{Name: "Expiration", Value: millis.Format(lifetime)}
		root.Add(&document.Element{Name: "Response", Text: it.text, Attributes: []document.Attribute{expiration}})
	}
	return root.String()
}

func (s *Service) hearResponse(r resolver.Response) error {
	root, err := document.Parse(r.Body)
	if err != nil {
		return err
	}
	all := root.All("Response")
	for _, each := range all[:min(len(all), 4*discovery.MaxResults)] {
		advertisement, err := document.Parse(each.Text)
		lifetime := millis.Parse(each.Attribute("Expiration"), maxExpiration)
		if err != nil || lifetime == 0 {
			continue // the others may be sound
		}
		it := s.keep(advertisement, lifetime)
		if it == nil {
			continue
		}
		if peer, err := adv.ParsePeer(advertisement); err == nil && !s.endpoint.Knows(peer.ID) {
			s.endpoint.Learn(peer.Route)
		}
		result := discovery.Result{Advertisement: advertisement, Lifetime: lifetime, From: r.From}
		s.results.Tell(arrival{Result: result, identity: it.identity, query: r.ID})
	}
	return nil
}
