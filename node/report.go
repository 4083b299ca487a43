package node

import (
	"cmp"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/version"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
)

// reporter answers the control API's questions about the node as a whole.
type reporter struct{ *Node }

func usageOf(usage buffer.Usage) controlapi.Usage {
	return controlapi.Usage{Messages: usage.Messages, Bytes: usage.Bytes, MaxBytes: usage.Limit}
}

func (r reporter) destination(kind message.Kind, name string, node identity.ID, nodeName string) string {
	d := broker.Destination{Queue: kind == message.KindQueue, Name: name}
	if d.Queue && node != r.core.ID() {
		d.Node = cmp.Or(nodeName, node.String())
	}
	return d.String()
}

func (r reporter) Status() controlapi.Status {
	core := r.core.Status()
	neighbours, totals := r.contacts.Neighbours()
	pending, _ := r.core.Outbox(0)
	status := controlapi.Status{
		Name:    r.core.Name(),
		ID:      r.ID(),
		Version: version.String(),
		Uptime:  controlapi.SecondsOf(time.Since(r.started)),
		Network: r.keys[0].String(),
		Policy:  core.Policy,
		Sociability: controlapi.Sociability{
			Sociable:  core.Sociability.Sociable,
			Score:     core.Sociability.Score,
			Threshold: core.Sociability.Threshold,
		},
		Neighbours: len(neighbours),
		KnownNodes: len(r.core.Nodes()),
		Buffer:     usageOf(core.Usage),
		Pending:    pending,
		Clients:    r.stomp.Clients(),
		Traffic: controlapi.Traffic{
			Contacts:         uint64(totals.Contacts),
			MessagesSent:     core.Counters.Sent,
			MessagesReceived: core.Counters.Received,
			BytesSent:        uint64(totals.BytesSent),
			BytesReceived:    uint64(totals.BytesReceived),
		},
		Interests:  append([]string{}, core.Interests...),
		Interfaces: []controlapi.Interface{},
		Transfers:  []controlapi.Transfer{},
		Problems:   r.problems(),
		Gateways:   r.gateways.Report(),
	}
	for _, link := range r.lan.Links() {
		status.Interfaces = append(status.Interfaces, controlapi.Interface{
			Name:      link.Name,
			Addresses: []string{link.Address.String()},
		})
	}
	for _, address := range r.config.Neighbours {
		listed := controlapi.Listed{Address: address, Answering: r.lan.IsAnswering(address)}
		status.Listed = append(status.Listed, listed)
	}
	for _, t := range r.core.Transfers() {
		status.Transfers = append(status.Transfers, controlapi.Transfer{
			MessageID:   t.ID.String(),
			Destination: r.destination(t.Route.Kind, t.Route.Name, t.Route.Node, t.NodeName),
			Outgoing:    t.Outgoing,
			Done:        t.Done,
			Total:       t.Total,
		})
	}
	return status
}

func (r reporter) Peers() []controlapi.Peer {
	byID := map[identity.ID]*controlapi.Peer{}
	peerOf := func(id identity.ID) *controlapi.Peer {
		if byID[id] == nil {
			byID[id] = &controlapi.Peer{ID: id.String(), Addresses: []string{}, Interests: []string{}}
			if entry, silent, met := r.core.LastMeeting(id); met {
				byID[id].LastSeen = new(controlapi.SecondsOf(silent))
				byID[id].Sociable = entry.Sociable
				byID[id].Score = entry.Score
			}
		}
		return byID[id]
	}
	for _, node := range r.core.Nodes() {
		peer := peerOf(node.ID)
		peer.Name = node.Name
		peer.Interests = append(peer.Interests, node.Interests...)
	}
	neighbours, _ := r.contacts.Neighbours()
	for _, neighbour := range neighbours {
		peer := peerOf(neighbour.Node)
		peer.Neighbour = true
		peer.Connected = peer.Connected || neighbour.Connected
		peer.LastSeen = new(controlapi.SecondsOf(neighbour.Silent))
		for _, path := range neighbour.Paths {
			peer.Addresses = append(peer.Addresses, path.Address)
		}
	}
	peers := make([]controlapi.Peer, 0, len(byID))
	for _, peer := range byID {
		peers = append(peers, *peer)
	}
	slices.SortFunc(peers, func(a, b controlapi.Peer) int {
		if a.Neighbour != b.Neighbour && a.Neighbour {
			return -1
		} else if a.Neighbour != b.Neighbour {
			return 1
		}
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID))
	})
	return peers
}

func (r reporter) Buffer() controlapi.Buffer {
	core := r.core.Status()
	report := controlapi.Buffer{
		Usage:        usageOf(core.Usage),
		Evicted:      core.Counters.Evicted,
		Expired:      core.Counters.Expired,
		Destinations: []controlapi.Holdings{},
	}
	for _, h := range r.core.Holdings() {
		report.Destinations = append(report.Destinations, controlapi.Holdings{
			Destination: r.destination(h.Kind, h.Name, h.Node, h.NodeName),
			Messages:    h.Messages,
			Bytes:       h.Bytes,
			Kept:        h.Kept,
			ByPriority:  h.ByPriority,
		})
	}
	return report
}
