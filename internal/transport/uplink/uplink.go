// Package uplink joins a node to the JXTA overlay: it keeps a lease when there is a route and a reason, advertises
// the node, finds the peers that want what it holds, and runs the ordinary exchange with them through pipes.
//
// An edge gives whatever must leave its group to its rendezvous, once. The rendezvous keeps it, finds the peers that
// want it by discovery, and delivers it. An edge seeks those peers itself only if its rendezvous is no JIMS node or
// has no room.
package uplink

import (
	"context"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/reliable"
	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/transport/contact"
	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/pipe"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

// The elements of pipe messages.
const (
	namespace = "jims"
	// helloElement is an introduction that asks for one in return, and replyElement one that does not.
	helloElement   = "hello"
	replyElement   = "card"
	segmentElement = "segment"
)

const (
	maxStreams = 4 * maxExchanges
	inboxSize  = 8192
)

// inboxPipe is the unicast pipe that every node listens to.
func inboxPipe() adv.Pipe {
	return adv.Pipe{ID: id.Derive(id.Pipe, []byte("jims inbox 1")), Type: adv.Unicast}
}

// arrivalsPipe carries each new introduction to the nodes that keep messages for others.
func arrivalsPipe() adv.Pipe {
	return adv.Pipe{ID: id.Derive(id.Pipe, []byte("jims arrivals 1")), Type: adv.Propagate}
}

// Options are an uplink's parts and settings.
type Options struct {
	Settings config.Overlay
	Core     *mesh.Core
	Contacts *contact.Manager
	// Keys has the node's network key, then any others that it accepts.
	Keys   []identity.NetworkKey
	Health *health.Board
	Log    *slog.Logger
}

// Uplink is a node's presence on the overlay.
type Uplink struct {
	Options
	keys       keyring
	peer       *overlay.Peer
	streams    *reliable.Mux
	dispatcher *dispatcher
	lease      *leaseKeeper // nil on a rendezvous
	members    peerSet
}

// Open starts the JXTA peer. Run must follow.
func Open(options Options) (*Uplink, error) {
	s := options.Settings
	u := &Uplink{Options: options, keys: options.Keys}
	var err error
	// The peer ID is new at each start, so that it tells a node from its earlier runs and from its clones.
	u.peer, err = overlay.Start(overlay.Config{
		Serve:    s.Serves(),
		UseRelay: slices.ContainsFunc(s.Seeds, isHTTP),
		Endpoint: endpoint.Config{
			ListenTCP:      s.Listen,
			ListenHTTP:     s.HTTPListen,
			Public:         s.Public,
			HTTPProxy:      s.Proxy(),
			KeepAlive:      s.KeepAlive,
			Secrets:        u.keys.admissionSecrets(),
			AdmitStrangers: s.AdmitStrangers,
			Log:            options.Log,
			// Otherwise the last segments of an exchange would wake a link that is meant to be quiet.
			NeverDialUnasked: !s.Serves(),
		},
		Rendezvous: rendezvous.Config{Name: options.Core.Name(), Seeds: s.Seeds, Manual: true, MaxClients: s.MaxEdges},
	})
	if err != nil {
		return nil, err
	}
	u.dispatcher = newDispatcher(u)
	u.streams = reliable.New(reliable.Config{MaxStreams: maxStreams, Send: u.sendSegment, Accept: u.acceptStream})
	u.Core.SetUplink(s.Serves())
	if !s.Serves() {
		u.lease = newLeaseKeeper(u)
	}
	u.peer.Rendezvous.Subscribe(u.hearRendezvous)
	u.peer.Discovery.Subscribe(u.hearDiscovery)
	u.peer.Endpoint.Subscribe(u.hearEndpoint)
	if _, err = u.peer.Pipes.Listen(inboxPipe(), u.hearInbox); err != nil {
		u.peer.Close()
		return nil, err
	}
	return u, nil
}

func isHTTP(address string) bool { return strings.HasPrefix(address, "http://") }

// Run serves until ctx ends, and then leaves the overlay. With overlay.retry = stop, it first hands over what it can.
func (u *Uplink) Run(ctx context.Context) error {
	working, stop := context.WithCancel(context.WithoutCancel(ctx))
	var dispatcher sync.WaitGroup
	dispatcher.Go(func() { u.dispatcher.run(working) })
	if u.lease != nil {
		u.lease.run(ctx)
	} else {
		u.Log.Info("serving as a rendezvous", "addresses", strings.Join(u.peer.Endpoint.Addresses(), " "))
		<-ctx.Done()
	}
	stop()
	dispatcher.Wait()
	u.streams.Close()
	u.peer.Close()
	return nil
}

func (u *Uplink) send(to id.ID, element message.Element) {
	_ = u.peer.Pipes.To(inboxPipe(), to).Send(message.Message{element}) // whoever needs it repeats it
}

func (u *Uplink) sendSegment(to string, segment []byte) {
	u.send(id.ID(to), message.Element{Namespace: namespace, Name: segmentElement, Data: segment})
}

func (u *Uplink) acceptStream(stream net.Conn) {
	if !u.dispatcher.post(func() { u.dispatcher.accept(stream) }) {
		stream.Close()
	}
}

func (u *Uplink) hearInbox(r pipe.Received) {
	if segment, found := r.Message.Find(namespace, segmentElement); found {
		if u.members.has(r.Source) {
			u.streams.Deliver(string(r.Source), segment.Data)
		}
		return
	}
	name := replyElement
	if r.Message.Has(namespace, helloElement) {
		name = helloElement
	}
	intro, sound := u.introIn(r, name)
	if !sound {
		return
	}
	posted := u.dispatcher.post(func() { u.dispatcher.greeted(intro, name == helloElement) })
	if posted {
		u.members.add(intro.peer) // its first segment is right behind
	}
}

func (u *Uplink) hearArrival(r pipe.Received) {
	if intro, sound := u.introIn(r, replyElement); sound {
		u.dispatcher.post(func() { u.dispatcher.heardOf(intro) })
	}
}

// introIn opens the introduction in a pipe message. It is sound if it is the sender's own, and the sender is another
// peer.
func (u *Uplink) introIn(r pipe.Received, name string) (intro introduced, sound bool) {
	root, err := r.Message.Document(namespace, name)
	if err == nil {
		intro, err = u.keys.open(root)
	}
	return intro, err == nil && intro.peer == r.Source && intro.peer != u.peer.ID()
}

func (u *Uplink) hearDiscovery(r discovery.Result) {
	if intro, err := u.keys.open(r.Advertisement); err == nil && intro.peer != u.peer.ID() {
		u.dispatcher.post(func() { u.dispatcher.heardOf(intro) })
	}
}

func (u *Uplink) hearEndpoint(e endpoint.Event) {
	if e.Kind == endpoint.Unreachable {
		u.dispatcher.post(func() { u.dispatcher.lose(e.Peer) })
	}
}

func (u *Uplink) hearRendezvous(e rendezvous.Event) {
	switch e.Kind {
	case rendezvous.ClientDisconnected, rendezvous.ClientFailed, rendezvous.MemberLeft:
		u.dispatcher.post(func() { u.dispatcher.lose(e.Peer.ID) })
	case rendezvous.Failed, rendezvous.Disconnected:
		u.dispatcher.post(u.dispatcher.loseAll)
	case rendezvous.MemberJoined:
		u.dispatcher.post(func() { clear(u.dispatcher.seeker.asked) }) // those that were absent may be its edges
	default:
		u.dispatcher.post(func() {}) // for the review that follows
	}
	if u.lease != nil {
		wake.Up(u.lease.changed)
	}
}

// peerSet is the peers that have shown an introduction, and so may open streams.
type peerSet struct {
	mu    sync.Mutex
	peers map[id.ID]bool
}

func (s *peerSet) has(peer id.ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.peers[peer]
}

func (s *peerSet) add(peer id.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.peers == nil {
		s.peers = map[id.ID]bool{}
	}
	s.peers[peer] = true
}

func (s *peerSet) remove(peer id.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.peers, peer)
}
