package adv

import (
	"errors"
	"fmt"
	"slices"

	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/id"
)

// MaxHops is the most hops that a route has.
const MaxHops = 16

const (
	maxAddresses = 16
	maxAddress   = 256
)

// AccessPoint is a peer and the endpoint addresses at which it listens (jxta:APA).
type AccessPoint struct {
	Peer      id.ID
	Addresses []string
}

// Route says how to reach a peer: at its addresses, or through the hops in order (jxta:RA).
type Route struct {
	AccessPoint
	Hops []AccessPoint
}

// Document returns the advertisement as XML.
func (a AccessPoint) Document() *document.Element {
	root := document.New("jxta:APA", document.Text("PID", a.Peer))
	for _, address := range a.Addresses {
		root.Add(document.Text("EA", address))
	}
	return root
}

// Document returns the advertisement as XML.
func (r Route) Document() *document.Element {
	root := document.New("jxta:RA",
		document.Text("DstPID", r.Peer),
		document.New("Dst", AccessPoint{Addresses: r.Addresses}.Document()))
	if len(r.Hops) > 0 {
		hops := document.New("Hops")
		for _, hop := range r.Hops {
			hops.Add(hop.Document())
		}
		root.Add(hops)
	}
	return root
}

// ParseRoute reads a jxta:RA.
func ParseRoute(root *document.Element) (Route, error) {
	if !root.Is("jxta:RA") {
		return Route{}, errors.New("not a route advertisement")
	}
	destination := root.Child("Dst").Child("jxta:APA")
	name := root.Get("DstPID")
	if name == "" {
		name = destination.Get("PID")
	}
	peer, err := id.Parse(name)
	if err != nil {
		return Route{}, fmt.Errorf("route advertisement: %w", err)
	}
	hops, err := parseHops(root.Child("Hops"))
	hops = slices.DeleteFunc(hops, func(hop AccessPoint) bool { return hop.Peer == peer })
	return Route{AccessPoint{peer, addresses(destination)}, hops}, err
}

// parseHops reads the access points that are the children of parent, as a path without loops.
func parseHops(parent *document.Element) ([]AccessPoint, error) {
	var hops []AccessPoint
	for _, child := range parent.All("jxta:APA") {
		peer, err := id.Parse(child.Get("PID"))
		if err != nil {
			return nil, fmt.Errorf("hop: %w", err)
		}
		if len(hops) == MaxHops || slices.ContainsFunc(hops, func(hop AccessPoint) bool { return hop.Peer == peer }) {
			return nil, fmt.Errorf("route has a loop or more than %d hops", MaxHops)
		}
		hops = append(hops, AccessPoint{peer, addresses(child)})
	}
	return hops, nil
}

func addresses(accessPoint *document.Element) []string {
	var found []string
	for _, address := range accessPoint.All("EA") {
		if address.Text != "" && len(address.Text) <= maxAddress && len(found) < maxAddresses {
			found = append(found, address.Text)
		}
	}
	return found
}
