// Package adv converts JXTA's advertisements to and from XML documents.
package adv

import (
	"errors"
	"fmt"
	"strings"

	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/names"
)

const maxName = 256

// Peer describes a peer of the net group (jxta:PA).
type Peer struct {
	ID                id.ID
	Name, Description string
	Route             Route // the zero value if the advertisement has none
	Rendezvous        bool  // it grants leases
}

// Document returns the advertisement as XML.
func (p Peer) Document() *document.Element {
	root := document.New("jxta:PA", document.Text("PID", p.ID), document.Text("GID", id.NetGroup),
		document.Text("Name", p.Name), document.Text("Desc", p.Description))
	if p.Rendezvous {
		root.Add(service(names.Rendezvous, document.Text("Rdv", "true")))
	}
	if p.Route.Peer != "" {
		root.Add(service(names.Endpoint, p.Route.Document()))
	}
	return root
}

func service(class string, parameter *document.Element) *document.Element {
	return document.New("Svc", document.Text("MCID", class), document.New("Parm", parameter))
}

// ParsePeer reads a jxta:PA. Like the other parsers, it cuts names and descriptions to 256 bytes.
func ParsePeer(root *document.Element) (Peer, error) {
	if !root.Is("jxta:PA") {
		return Peer{}, errors.New("not a peer advertisement")
	}
	peerID, err := id.Parse(root.Get("PID"))
	if err != nil {
		return Peer{}, fmt.Errorf("peer advertisement: %w", err)
	}
	peer := Peer{ID: peerID, Name: label(root, "Name"), Description: label(root, "Desc")}
	for _, svc := range root.All("Svc") {
		switch svc.Get("MCID") {
		case names.Rendezvous:
			peer.Rendezvous = svc.Child("Parm").Get("Rdv") == "true"
		case names.Endpoint:
			// A peer with a faulty route can still be reached the way its messages came.
			if route, err := ParseRoute(svc.Child("Parm").Child("jxta:RA")); err == nil && route.Peer == peerID {
				peer.Route = route
			}
		}
	}
	return peer, nil
}

// label returns a child's text, cut to a length that tables of thousands of peers can afford.
func label(root *document.Element, name string) string {
	text := root.Get(name)
	if len(text) > maxName {
		return strings.Clone(strings.ToValidUTF8(text[:maxName], ""))
	}
	return text
}

// Rendezvous describes a rendezvous or a relay of the net group (jxta:RdvAdvertisement).
type Rendezvous struct {
	Service string // the RdvServiceName, which tells a rendezvous from a relay
	Name    string
	Route   Route // Route.Peer is the peer's ID
}

// Document returns the advertisement as XML.
func (r Rendezvous) Document() *document.Element {
	return document.New("jxta:RdvAdvertisement",
		document.Text("RdvGroupId", id.NetGroup), document.Text("RdvPeerId", r.Route.Peer),
		document.Text("RdvServiceName", r.Service), document.Text("Name", r.Name),
		document.New("RdvRoute", r.Route.Document()))
}

// ParseRendezvous reads a jxta:RdvAdvertisement.
func ParseRendezvous(root *document.Element) (Rendezvous, error) {
	if !root.Is("jxta:RdvAdvertisement") || root.Get("RdvServiceName") == "" {
		return Rendezvous{}, errors.New("not a rendezvous advertisement")
	}
	peer, err := id.Parse(root.Get("RdvPeerId"))
	if err != nil {
		return Rendezvous{}, fmt.Errorf("rendezvous advertisement: %w", err)
	}
	route, err := ParseRoute(root.Child("RdvRoute").Child("jxta:RA"))
	if err != nil || route.Peer != peer {
		route = Route{AccessPoint: AccessPoint{Peer: peer}}
	}
	return Rendezvous{Service: label(root, "RdvServiceName"), Name: label(root, "Name"), Route: route}, nil
}

// PipeType says how a pipe delivers.
type PipeType string

// The types of pipe.
const (
	Unicast       PipeType = "JxtaUnicast"       // to one listener
	UnicastSecure PipeType = "JxtaUnicastSecure" // to one listener, inside TLS
	Propagate     PipeType = "JxtaPropagate"     // to every listener
)

// Pipe describes a pipe (jxta:PipeAdvertisement).
type Pipe struct {
	ID                id.ID
	Type              PipeType
	Name, Description string
}

// Document returns the advertisement as XML.
func (p Pipe) Document() *document.Element {
	return document.New("jxta:PipeAdvertisement", document.Text("Id", p.ID), document.Text("Type", p.Type),
		document.Text("Name", p.Name), document.Text("Desc", p.Description))
}

// Validate reports what makes the advertisement unusable.
func (p Pipe) Validate() error {
	if p.Type != Unicast && p.Type != UnicastSecure && p.Type != Propagate {
		return fmt.Errorf("pipe type %.40q is none of %s, %s and %s", p.Type, Unicast, UnicastSecure, Propagate)
	}
	if parsed, err := id.Parse(string(p.ID)); err != nil || parsed != p.ID {
		return fmt.Errorf("pipe ID %.80q is not one that package id made", p.ID)
	}
	return nil
}

// ParsePipe reads a jxta:PipeAdvertisement.
func ParsePipe(root *document.Element) (Pipe, error) {
	if !root.Is("jxta:PipeAdvertisement") {
		return Pipe{}, errors.New("not a pipe advertisement")
	}
	pipeID, err := id.Parse(root.Get("Id"))
	if err != nil {
		return Pipe{}, fmt.Errorf("pipe advertisement: %w", err)
	}
	pipe := Pipe{
		ID:          pipeID,
		Type:        PipeType(root.Get("Type")),
		Name:        label(root, "Name"),
		Description: label(root, "Desc"),
	}
	return pipe, pipe.Validate()
}
