// Package router finds routes that the endpoint lacks, by asking other peers through the resolver.
package router

import (
	"errors"
	"slices"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/internal/rendezvoussvc"
	"github.com/jims-mesh/jims/overlay/internal/resolversvc"
	"github.com/jims-mesh/jims/overlay/resolver"
)

// failureID marks a response that reports a failed route.
const failureID = -1

type service struct {
	endpoint   *endpointsvc.Service
	rendezvous *rendezvoussvc.Service
	resolver   *resolversvc.Service
}

// Attach has the endpoint ask for routes, and answers other peers' questions.
func Attach(ep *endpointsvc.Service, rdv *rendezvoussvc.Service, res *resolversvc.Service) {
	s := service{ep, rdv, res}
	res.Handle(names.Router, resolversvc.Handler{Query: s.hearQuery, Response: s.hearResponse})
	ep.SetFinder(s)
}

func (s service) Find(peer id.ID) {
	query := document.New("jxta:ERQ", document.Text("Dst", peer), document.New("Src", s.endpoint.Route().Document()))
	_ = s.resolver.Walk(s.resolver.NewQuery(names.Router, query.String())) // the endpoint reports a search that fails
}

func (s service) Failed(source, destination id.ID) {
	failure := resolver.Response{Handler: names.Router, ID: failureID, Body: s.response(destination)}
	_ = s.resolver.Respond(source, failure)
}

func (s service) response(destination id.ID) string {
	route := adv.Route{AccessPoint: adv.AccessPoint{Peer: destination}}
	if destination == s.endpoint.ID() {
		route = s.endpoint.Route()
	}
	return document.New(
		"jxta:ERR",
		document.New("Dst", route.Document()),
		document.New("Src", s.endpoint.Route().Document()),
	).String()
}

// hearQuery answers only from what is certain: for this peer, and for those connected to it or leased from it.
func (s service) hearQuery(q resolversvc.Query) error {
	root, err := document.Parse(q.Body)
	if err != nil {
		return err
	}
	wanted, err := id.Parse(root.Get("Dst"))
	if err != nil {
		return err
	}
	if route, err := adv.ParseRoute(root.Child("Src").Child("jxta:RA")); err == nil && route.Peer == q.Source {
		s.endpoint.Learn(route)
	}
	isSelf := func(bad *document.Element) bool { return bad.Text == string(s.endpoint.ID()) }
	avoided := slices.ContainsFunc(root.All("Bad"), isSelf) // the asker has found this peer to be a bad hop
	_, neighbour := s.endpoint.Neighbour(wanted)
	switch {
	case wanted == s.endpoint.ID():
	case !s.rendezvous.IsRendezvous():
		return nil
	case avoided, !neighbour && !s.rendezvous.HasClient(wanted):
		return s.resolver.Walk(q)
	}
	return s.resolver.Answer(q, s.response(wanted))
}

func (s service) hearResponse(r resolver.Response) error {
	root, err := document.Parse(r.Body)
	if err != nil {
		return err
	}
	route, badRoute := adv.ParseRoute(root.Child("Dst").Child("jxta:RA"))
	responder, badResponder := adv.ParseRoute(root.Child("Src").Child("jxta:RA"))
	if err := errors.Join(badRoute, badResponder); err != nil {
		return err
	}
	if r.ID == failureID {
		s.endpoint.ReportUnreachable(route.Peer)
		return nil
	}
	if responder.Peer != route.Peer {
		route.Hops = slices.DeleteFunc(route.Hops, func(hop adv.AccessPoint) bool { return hop.Peer == responder.Peer })
		route.Hops = slices.Insert(route.Hops, 0, responder.AccessPoint)
	}
	s.endpoint.Learn(route)
	return nil
}
