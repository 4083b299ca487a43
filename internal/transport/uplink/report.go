package uplink

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/peerinfo"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

const (
	roleEdge, roleRendezvous = "edge", "rendezvous"
	// answerWithin is how long a peer has to answer a question from the user.
	answerWithin = 5 * time.Second
)

func usageOf(t endpoint.Traffic) controlapi.OverlayUsage {
	return controlapi.OverlayUsage{
		MessagesSent:     t.MessagesOut,
		MessagesReceived: t.MessagesIn,
		BytesSent:        t.BytesOut,
		BytesReceived:    t.BytesIn,
	}
}

// Status describes the node's part in the overlay.
func (u *Uplink) Status() controlapi.OverlayStatus {
	_, relayed := u.peer.Relay()
	status := controlapi.OverlayStatus{
		Mode:      roleRendezvous,
		State:     controlapi.OverlayServing,
		PeerID:    string(u.peer.ID()),
		Addresses: u.peer.Endpoint.Addresses(),
		Seeds:     u.Settings.Seeds,
		Retry:     u.Settings.Retry,
		Relayed:   relayed,
		Edges:     len(u.peer.Rendezvous.Clients()),
		View:      len(u.peer.Rendezvous.View()),
		Traffic:   usageOf(u.peer.Endpoint.Traffic()),
	}
	if u.lease != nil {
		status.Mode = roleEdge
		status.State, status.LastError = u.lease.report()
	}
	_ = u.dispatcher.do(func() {
		status.Exchanges = u.dispatcher.exchanges.Load()
		if lease, connected := u.peer.Rendezvous.Lease(); connected {
			status.Rendezvous = new(u.dispatcher.describeLease(lease))
		}
	})
	return status
}

// Connect has an edge take a lease now.
func (u *Uplink) Connect(ctx context.Context) error {
	if u.lease == nil {
		return refusal.New(refusal.Invalid, "this node is a rendezvous, which is always connected")
	}
	if err := u.lease.demand(ctx); err != nil {
		return refusal.New(refusal.Failed, "no lease: %v", err)
	}
	return nil
}

func roleOf(isRendezvous bool) string {
	if isRendezvous {
		return roleRendezvous
	}
	return roleEdge
}

// describeAdvertised describes a peer from its JXTA advertisement alone.
func describeAdvertised(peer adv.Peer) controlapi.OverlayPeer {
	return controlapi.OverlayPeer{Name: peer.Name, PeerID: string(peer.ID), Role: roleOf(peer.Rendezvous)}
}

// describe goes by the peer's introduction, if it has shown one.
func (d *dispatcher) describe(peer adv.Peer) controlapi.OverlayPeer {
	described := describeAdvertised(peer)
	if r := d.peers[peer.ID]; r != nil {
		described = r.report()
	}
	described.Address, _ = d.peer.Endpoint.Neighbour(peer.ID)
	return described
}

func (d *dispatcher) describeLease(lease rendezvous.Lease) controlapi.OverlayPeer {
	described := d.describe(lease.Peer)
	described.Lease = new(controlapi.SecondsOf(time.Until(lease.Expires)))
	return described
}

func (intro introduced) report() controlapi.OverlayPeer {
	return controlapi.OverlayPeer{
		Name:    intro.Name,
		PeerID:  string(intro.peer),
		NodeID:  identity.ID(intro.Node).String(),
		Role:    roleOf(intro.Store),
		Carries: len(intro.Group),
	}
}

// sortPeers puts the rendezvous first, and then goes by name.
func sortPeers(peers map[id.ID]controlapi.OverlayPeer) []controlapi.OverlayPeer {
	return slices.SortedFunc(maps.Values(peers), func(a, b controlapi.OverlayPeer) int {
		return cmp.Or(cmp.Compare(b.Role, a.Role), cmp.Compare(a.Name, b.Name), cmp.Compare(a.PeerID, b.PeerID))
	})
}

// Peers lists the peers that this node has a lease, a peer view or messages in common with.
func (u *Uplink) Peers() []controlapi.OverlayPeer {
	peers := map[id.ID]controlapi.OverlayPeer{}
	leases := u.peer.Rendezvous.Clients()
	if lease, connected := u.peer.Rendezvous.Lease(); connected {
		leases = append(leases, lease)
	}
	err := u.dispatcher.do(func() {
		for peer, r := range u.dispatcher.peers {
			peers[peer] = r.report()
		}
		for _, member := range u.peer.Rendezvous.View() {
			peers[member.ID] = u.dispatcher.describe(member)
		}
		for _, lease := range leases {
			peers[lease.Peer.ID] = u.dispatcher.describeLease(lease)
		}
	})
	if err != nil {
		return nil
	}
	return sortPeers(peers)
}

func (u *Uplink) checkConnected() error {
	if _, connected := u.peer.Rendezvous.Lease(); !connected && u.lease != nil {
		return refusal.New(refusal.Failed,
			"this node has no lease; see `jims overlay status`, or run `jims overlay connect`")
	}
	return nil
}

// Discover gathers, until ctx ends, the peers whose names match a pattern or, if a topic is given, that want it.
func (u *Uplink) Discover(ctx context.Context, pattern, wantedTopic string) ([]controlapi.OverlayPeer, error) {
	if err := u.checkConnected(); err != nil {
		return nil, err
	}
	queries, err := u.queriesFor(pattern, wantedTopic)
	if err != nil {
		return nil, err
	}
	peers := map[id.ID]controlapi.OverlayPeer{}
	var introductions []introduced
	for _, result := range u.search(ctx, queries...) {
		if peer, err := adv.ParsePeer(result.Advertisement); err == nil {
			peers[peer.ID] = describeAdvertised(peer)
		} else if intro, err := u.keys.open(result.Advertisement); err == nil {
			introductions = append(introductions, intro)
		}
	}
	for _, intro := range introductions {
		_, named := peers[intro.peer]
		wantsTopic := wantedTopic != "" && topic.Filter(intro.Topics).Wants(wantedTopic)
		if named || wantsTopic {
			peers[intro.peer] = intro.report()
		}
	}
	delete(peers, u.peer.ID())
	return sortPeers(peers), nil
}

// queriesFor returns the queries for the nodes that may want a topic. With no topic, it returns those for the peers
// whose names match a pattern and for every node's introduction, which says more of them.
func (u *Uplink) queriesFor(pattern, wantedTopic string) (queries []discovery.Query, err error) {
	var subjects []string
	switch {
	case wantedTopic == "":
		queries = []discovery.Query{{Type: discovery.Peers, Field: "Name", Value: cmp.Or(pattern, "*")}}
		subjects = []string{everyNode}
	case pattern != "" || topic.CheckName(wantedTopic) != nil:
		return nil, refusal.New(refusal.Invalid, "give a peer's name, or one topic without wildcards")
	default:
		subjects = []string{topicSubject(wantedTopic), everyTopic}
	}
	for _, key := range u.keys {
		for _, subject := range subjects {
			queries = append(queries, discovery.Query{Type: discovery.Others, Field: "Key", Value: tag(key, subject)})
		}
	}
	return queries, nil
}

// search runs queries side by side.
func (u *Uplink) search(ctx context.Context, queries ...discovery.Query) []discovery.Result {
	results := make([][]discovery.Result, len(queries))
	var searches sync.WaitGroup
	for i, q := range queries {
		searches.Go(func() { results[i], _ = u.peer.Discovery.Search(ctx, q) }) // a lease lost meanwhile finds nothing
	}
	searches.Wait()
	return slices.Concat(results...)
}

// resolve finds a peer by its peer ID or its name.
func (u *Uplink) resolve(ctx context.Context, name string) (id.ID, error) {
	if peer, err := id.Parse(name); err == nil && peer.Kind() == id.Peer {
		return peer, nil
	}
	if name == u.Core.Name() {
		return u.peer.ID(), nil
	}
	named := func(peers []controlapi.OverlayPeer) []controlapi.OverlayPeer {
		return slices.DeleteFunc(peers, func(peer controlapi.OverlayPeer) bool { return peer.Name != name })
	}
	found := named(u.Peers())
	if len(found) == 0 {
		ctx, cancel := context.WithTimeout(ctx, answerWithin/2)
		defer cancel()
		found, _ = u.Discover(ctx, name, "")
	}
	found = named(found)
	if len(found) != 1 {
		return "", refusal.New(refusal.UnknownNode, "%d peers on the overlay are called %q; "+
			"give one of the IDs that `jims overlay discover --json` shows", len(found), name)
	}
	return id.ID(found[0].PeerID), nil
}

// Monitor hands over a peer's reports until ctx ends, hear fails, or the peer falls silent.
func (u *Uplink) Monitor(
	ctx context.Context, name string, interval time.Duration, hear func(controlapi.OverlayReport) error,
) error {
	if err := u.checkConnected(); err != nil {
		return err
	}
	peer, err := u.resolve(ctx, name)
	for err == nil {
		err = u.monitorUntilRenewal(ctx, peer, interval, hear)
	}
	return err
}

// monitorUntilRenewal returns nil when the peer must be asked again, since it reports only for so long.
func (u *Uplink) monitorUntilRenewal(
	ctx context.Context, peer id.ID, interval time.Duration, hear func(controlapi.OverlayReport) error,
) error {
	reports := make(chan peerinfo.Report, 1)
	remove, err := u.peer.Info.AddMonitor(peer, interval, peerinfo.MaxDuration, func(r peerinfo.Report) {
		select {
		case reports <- r:
		default:
		}
	})
	if err != nil {
		return refusal.New(refusal.Invalid, "%v", err)
	}
	defer remove()
	renew := time.After(peerinfo.MaxDuration)
	wait := answerWithin
	for {
		select {
		case r := <-reports:
			report := controlapi.OverlayReport{
				PeerID:  string(r.Peer),
				Uptime:  controlapi.SecondsOf(r.Uptime),
				Traffic: usageOf(r.Traffic),
			}
			if err := hear(report); err != nil {
				return err
			}
			wait = interval + answerWithin
		case <-time.After(wait):
			return refusal.New(refusal.Failed,
				"no report came from %s: it has gone, or is a JXSE peer, which sends none", peer)
		case <-renew:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
