// Package srdi is JXTA's shared resource distributed index. Edges tell their rendezvous the keys of what they hold.
// The rendezvous copies each key to the member of the peer view that its hash picks, and steers queries by them.
package srdi

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/internal/millis"
	"github.com/jims-mesh/jims/overlay/internal/rendezvoussvc"
	"github.com/jims-mesh/jims/overlay/internal/resolversvc"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

// Forever is the lifetime of an entry that lasts until it is withdrawn or its publisher leaves.
const Forever = 10 * 365 * 24 * time.Hour

const (
	entriesPerMessage = 64
	sweepInterval     = time.Minute
	// settleTime lets a burst of changes to the peer view pass before entries are copied afresh.
	settleTime = 200 * time.Millisecond
)

// Entry says that a peer holds something with a key. A lifetime of zero withdraws it.
type Entry struct {
	Key      Key
	Lifetime time.Duration
}

// Config ties an index to the service that owns it.
type Config struct {
	// Handler is the service's resolver handler, whose Index function must be Index.Hear.
	Handler string
	// Own returns the entries for all that the local peer holds.
	Own func() []Entry
	// Unreplicated names a table whose entries stay at the rendezvous that was told of them.
	Unreplicated string
}

// Index is one service's index.
type Index struct {
	config     Config
	endpoint   *endpointsvc.Service
	rendezvous *rendezvoussvc.Service
	resolver   *resolversvc.Service

	mu       sync.Mutex
	table    *table
	settling bool
}

// New starts an index.
func New(ep *endpointsvc.Service, rdv *rendezvoussvc.Service, res *resolversvc.Service, config Config) *Index {
	x := &Index{config: config, endpoint: ep, rendezvous: rdv, resolver: res, table: newTable()}
	rdv.Subscribe(x.hearRendezvous)
	ep.Every(sweepInterval, func() {
		now := time.Now()
		x.removeIf(func(r record) bool { return !r.expires.After(now) })
	})
	return x
}

// Push announces changes in what the local peer holds. An edge without a lease announces everything when it gains one.
func (x *Index) Push(entries ...Entry) {
	if lease, connected := x.rendezvous.Lease(); connected {
		x.send(lease.Peer.ID, x.endpoint.ID(), entries, true)
	} else if x.rendezvous.IsRendezvous() {
		x.replicate(x.endpoint.ID(), entries)
	}
}

// Publishers returns the other peers that are known to hold a key.
func (x *Index) Publishers(pattern Key) []id.ID {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.table.find(pattern, time.Now())
}

// Withdraw removes an entry that has proved wrong.
func (x *Index) Withdraw(publisher id.ID, key Key) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.table.remove(publisher, key)
}

// Steer sends a query towards up to wanted publishers of a key. An edge hands it to its rendezvous. A rendezvous
// forwards it to the publishers that it knows; if those are too few, to the key's replica; and failing that, on a walk.
func (x *Index) Steer(q resolversvc.Query, pattern Key, wanted int) error {
	if !x.rendezvous.IsRendezvous() {
		if q.Source != x.endpoint.ID() {
			return nil
		}
		return x.resolver.Walk(q)
	}
	publishers := slices.DeleteFunc(x.Publishers(pattern), func(peer id.ID) bool { return peer == q.Source })
	rand.Shuffle(len(publishers), func(i, j int) { publishers[i], publishers[j] = publishers[j], publishers[i] })
	// Those that hold a lease here come first, since they are surest to be there.
	var clients, others []id.ID
	for _, publisher := range publishers {
		if x.rendezvous.HasClient(publisher) {
			clients = append(clients, publisher)
		} else if pattern.exact() { // a walk is sure to pass the others' own rendezvous
			others = append(others, publisher)
		}
	}
	publishers = append(clients, others...)
	var failures []error
	for _, publisher := range publishers[:min(len(publishers), wanted)] {
		failures = append(failures, x.resolver.Forward(publisher, q))
	}
	replica := x.replica(pattern, x.rendezvous.Ranks())
	switch {
	case len(publishers) >= wanted:
	case replica == x.endpoint.ID() && len(publishers) > 0:
	case replica != "" && replica != x.endpoint.ID() && q.Hops == 0 && !q.Walked():
		failures = append(failures, x.resolver.Forward(replica, q))
	case q.Hops < 2 || q.Walked():
		// A query that has been forwarded twice came here from the replica, and so needs no walk.
		failures = append(failures, x.resolver.Walk(q))
	}
	return errors.Join(failures...)
}

func (x *Index) replica(key Key, ranks []id.ID) id.ID {
	if len(ranks) < minReplicating || !key.exact() || key.Table == x.config.Unreplicated {
		return ""
	}
	return ranks[Replica(key, len(ranks))]
}

func (x *Index) replicate(publisher id.ID, entries []Entry) {
	ranks := x.rendezvous.Ranks()
	shares := map[id.ID][]Entry{}
	for _, entry := range entries {
		if replica := x.replica(entry.Key, ranks); replica != "" && replica != x.endpoint.ID() {
			shares[replica] = append(shares[replica], entry)
		}
	}
	for replica, share := range shares {
		x.send(replica, publisher, share, false)
	}
}

func (x *Index) send(to, publisher id.ID, entries []Entry, replicate bool) {
	tables := map[string][]Entry{}
	for _, entry := range entries {
		tables[entry.Key.Table] = append(tables[entry.Key.Table], entry)
	}
	for name, all := range tables {
		for some := range slices.Chunk(all, entriesPerMessage) {
			root := document.New("jxta:GenSRDI", document.Text("PID", publisher), document.Text("PKey", name))
			if replicate {
				root.Add(document.Number("ttl", 1))
			}
			for _, entry := range some {
				root.Add(&document.Element{Name: "Entry", Text: entry.Key.Value, Attributes: []document.Attribute{
					{Name: "SKey", Value: entry.Key.Field}, {Name: "Expiration", Value: millis.Format(entry.Lifetime)},
				}})
			}
			_ = x.resolver.SendIndex(to, x.config.Handler, root.String()) // each renewal repeats it
		}
	}
}

// Hear takes an index message from the resolver.
func (x *Index) Hear(from id.ID, payload string) error {
	root, err := document.Parse(payload)
	if err != nil {
		return err
	}
	publisher, err := id.Parse(root.Get("PID"))
	if err != nil {
		return err
	}
	fromClient := publisher == from && x.rendezvous.HasClient(from)
	trusted := fromClient || x.rendezvous.HasMember(from)
	if !trusted || publisher == x.endpoint.ID() {
		return errors.New("index entries come from neither a client nor a member of the peer view")
	}
	if !fromClient && publisher != from {
		// The rendezvous that vouches for a publisher is the way to it, which saves a route query.
		x.endpoint.Learn(adv.Route{
			AccessPoint: adv.AccessPoint{Peer: publisher},
			Hops:        []adv.AccessPoint{{Peer: from}},
		})
	}
	var accepted []Entry
	for _, child := range root.All("Entry") {
		entry := Entry{
			Key:      Key{Table: root.Get("PKey"), Field: child.Attribute("SKey"), Value: child.Text},
			Lifetime: millis.Parse(child.Attribute("Expiration"), Forever),
		}
		if x.apply(publisher, from, entry) {
			accepted = append(accepted, entry)
		}
	}
	if root.Int("ttl") > 0 {
		x.replicate(publisher, accepted)
	}
	return nil
}

// apply stores or withdraws an entry. Only its publisher, or the rendezvous that sent it, may withdraw it: when an edge
// moves, its old rendezvous may withdraw the entries after its new one has sent them afresh.
func (x *Index) apply(publisher, from id.ID, entry Entry) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	old, known := x.table.records[publisher][entry.Key]
	switch {
	case entry.Lifetime > 0:
		return x.table.put(publisher, entry.Key, record{from, time.Now().Add(entry.Lifetime)})
	case known && (old.from == from || from == publisher):
		x.table.remove(publisher, entry.Key)
		return true
	}
	return false
}

func (x *Index) removeIf(gone func(record) bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.table.removeIf(gone)
}

func (x *Index) hearRendezvous(e rendezvous.Event) {
	switch e.Kind {
	case rendezvous.Connected, rendezvous.Renewed:
		x.Push(x.config.Own()...)
	case rendezvous.ClientDisconnected, rendezvous.ClientFailed:
		x.removeClient(e.Peer.ID)
	case rendezvous.MemberLeft:
		x.removeIf(func(r record) bool { return r.from == e.Peer.ID })
		x.replicateAllSoon()
	case rendezvous.MemberJoined:
		x.replicateAllSoon()
	case rendezvous.BecameEdge:
		x.removeIf(func(record) bool { return true })
	default:
	}
}

func (x *Index) removeClient(publisher id.ID) {
	x.mu.Lock()
	entries := x.table.saidBy(publisher, time.Now())
	for i, entry := range entries {
		x.table.remove(publisher, entry.Key)
		entries[i].Lifetime = 0
	}
	x.mu.Unlock()
	x.replicate(publisher, entries)
}

// replicateAllSoon follows a change in the peer view, which moves the keys' replicas.
func (x *Index) replicateAllSoon() {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.settling {
		return
	}
	x.settling = true
	time.AfterFunc(settleTime, func() {
		clients := x.rendezvous.Clients()
		x.mu.Lock()
		x.settling = false
		entries := map[id.ID][]Entry{}
		for _, lease := range clients {
			entries[lease.Peer.ID] = x.table.saidBy(lease.Peer.ID, time.Now())
		}
		x.mu.Unlock()
		entries[x.endpoint.ID()] = x.config.Own()
		for publisher, held := range entries {
			x.replicate(publisher, held)
		}
	})
}
