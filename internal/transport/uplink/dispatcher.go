package uplink

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/transport/contact"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/id"
)

const (
	maxPeers     = 4096
	maxExchanges = 32
	// idleFor is how long a peer with no lasting tie to this node is kept after its last exchange.
	idleFor = 2 * time.Minute
	// News is receipts and announcements. It goes to one edge at a time, so that a thousand edges do not all pay for
	// each announcement.
	newsGap     = 100 * time.Millisecond // between calls to any two edges
	newsGapEach = time.Second            // between calls to one edge
	// Reviews take at most a tenth of the time, however large the buffer and however many the peers.
	reviewShare  = 10
	minReviewGap = 10 * time.Millisecond
	// A rendezvous that has not introduced itself is asked again after a wait that doubles between these.
	firstHello, lastHello = time.Second, 10 * time.Minute
)

// tie is a peer's lasting relation to this node.
type tie int

const (
	noTie     tie = iota
	ownStore      // this edge's rendezvous
	ownEdge       // an edge of this rendezvous
	nextStore     // a rendezvous beside this one in the peer view; receipts and announcements go round that ring
)

// remote is another JIMS node on the overlay.
type remote struct {
	introduced
	state   *contact.Tracked
	tie     tie
	streams int       // that are shaking hands or exchanging
	told    uint64    // the serial of the last introduction that went with a call
	used    time.Time // when it last introduced itself, or was exchanged with
	retry   backoff
	lost    bool // it is no longer in peers, and waits for its streams to end
}

// dispatcher decides whom to exchange with. One goroutine owns its state; the rest post work to it.
type dispatcher struct {
	*Uplink
	inbox   chan func()
	changed <-chan struct{}
	stopped chan struct{}
	ctx     context.Context
	running sync.WaitGroup

	peers     map[id.ID]*remote
	hellos    map[id.ID]*backoff // tied peers whose introductions have been asked for
	store     id.ID              // the rendezvous of an edge, JIMS node or not
	leased    time.Time          // since when
	ring      []id.ID            // the rendezvous on either side of this one in the peer view
	own       ownIntroduction
	seeker    seeker
	open      int       // streams
	busy      time.Time // when there was last something to move
	pending   bool      // a peer that is worth calling has yet to be given something
	nextNews  time.Time
	exchanges atomic.Uint64 // since the start
}

func newDispatcher(u *Uplink) *dispatcher {
	return &dispatcher{
		Uplink:  u,
		inbox:   make(chan func(), inboxSize),
		changed: u.Core.Watch(),
		stopped: make(chan struct{}),
		peers:   map[id.ID]*remote{},
		hellos:  map[id.ID]*backoff{},
	}
}

// post queues work without waiting, and reports whether there was room.
func (d *dispatcher) post(work func()) bool {
	select {
	case d.inbox <- work:
		return true
	default:
		return false
	}
}

var errStopped = errors.New("the node is stopping")

// do runs work on the dispatcher's goroutine, and waits for it.
func (d *dispatcher) do(work func()) error {
	done := make(chan struct{})
	select {
	case d.inbox <- func() { work(); close(done) }:
	case <-d.stopped:
	}
	select {
	case <-done:
		return nil
	case <-d.stopped:
		return errStopped
	}
}

func (d *dispatcher) run(ctx context.Context) {
	d.ctx = ctx
	timer := time.NewTimer(0)
	defer timer.Stop()
	due := true // the timer is set for a review
	notBefore := time.Now()
	// The core signals at least once a second, which is enough for everything that merely waits.
	for ctx.Err() == nil {
		select {
		case work := <-d.inbox:
			work()
		case <-d.changed:
		case <-ctx.Done():
		case <-timer.C:
			started := time.Now()
			due = false
			if d.review(started) {
				timer.Reset(newsGap)
			}
			notBefore = time.Now().Add(max(minReviewGap, reviewShare*time.Since(started)))
			continue
		}
		if !due {
			due = true
			timer.Reset(time.Until(notBefore))
		}
	}
	close(d.stopped)
	d.running.Wait()
	for _, r := range d.peers {
		r.state.Leave()
	}
}

// review does whatever is due, and reports whether something is being put off for a moment.
func (d *dispatcher) review(now time.Time) (again bool) {
	if !d.followLease(now) {
		return false
	}
	d.advertise(now)
	d.greetTies(now)
	seeking := d.seek(now)
	d.pending = false
	// Those that have waited longest go first.
	byLastUse := func(a, b *remote) int { return a.used.Compare(b.used) }
	for _, r := range slices.SortedFunc(maps.Values(d.peers), byLastUse) {
		if tied := d.tieTo(r.peer); tied != r.tie {
			r.tie = tied
			r.describe()
		}
		switch {
		case r.streams > 0:
		case r.tie == noTie && now.Sub(r.used) > idleFor:
			d.lose(r.peer)
		case r.tie != noTie || seeking:
			again = d.callIfDue(r, now) || again
		}
	}
	return again
}

// followLease notes which rendezvous the node is tied to, and reports whether it is on the overlay.
func (d *dispatcher) followLease(now time.Time) bool {
	if d.Settings.Serves() {
		ranks := []id.ID{d.peer.ID()}
		for _, member := range d.peer.Rendezvous.View() {
			ranks = append(ranks, member.ID)
		}
		slices.Sort(ranks)
		at := slices.Index(ranks, d.peer.ID())
		next, previous := ranks[(at+1)%len(ranks)], ranks[(at+len(ranks)-1)%len(ranks)]
		d.ring = slices.DeleteFunc([]id.ID{next, previous}, func(peer id.ID) bool { return peer == d.peer.ID() })
		return true
	}
	lease, connected := d.peer.Rendezvous.Lease()
	if lease.Peer.ID != d.store {
		d.store = lease.Peer.ID
		d.leased = now
		d.busy = now
	}
	return connected
}

func (d *dispatcher) tieTo(peer id.ID) tie {
	switch {
	case peer == d.store:
		return ownStore
	case slices.Contains(d.ring, peer):
		return nextStore
	case d.peer.Rendezvous.HasClient(peer):
		return ownEdge
	}
	return noTie
}

// greetTies asks for the introductions of the rendezvous that this node is tied to. One that is no JIMS node never
// answers.
func (d *dispatcher) greetTies(now time.Time) {
	tied := append([]id.ID{d.store}, d.ring...)
	maps.DeleteFunc(d.hellos, func(peer id.ID, _ *backoff) bool {
		return !slices.Contains(tied, peer) || d.peers[peer] != nil
	})
	for _, peer := range tied {
		if peer == "" || d.peers[peer] != nil {
			continue
		}
		d.hellos[peer] = cmp.Or(d.hellos[peer], &backoff{})
		if d.hellos[peer].due(now) {
			d.hellos[peer].fail(now, firstHello, lastHello)
			d.sendIntroduction(peer, helloElement)
		}
	}
}

// callIfDue calls a peer if there is reason to. It reports whether the call must wait for a moment.
func (d *dispatcher) callIfDue(r *remote, now time.Time) (putOff bool) {
	if !r.retry.due(now) {
		d.pending = true
		return r.retry.next.Sub(now) < time.Second
	}
	need := r.state.Need()
	// Receipts and announcements go by the lasting ties, unless there is no JIMS rendezvous to spread them.
	spreadByOthers := need == mesh.Background && r.tie == noTie && !d.storeless(now)
	if need == mesh.NoNeed || spreadByOthers {
		return false
	}
	d.pending = true
	isNews := need == mesh.Background && r.tie == ownEdge
	// News takes half of the slots at most, so that edges which have fallen silent hold up no message.
	newsMustWait := d.open >= maxExchanges/2 || now.Before(d.nextNews) || now.Sub(r.used) < newsGapEach
	if d.open >= maxExchanges {
		return true
	}
	if isNews && newsMustWait {
		return true
	}
	if isNews {
		d.nextNews = now.Add(newsGap)
	}
	d.call(r)
	return false
}

// describe tells the mesh what the peer wants and takes.
func (r *remote) describe() {
	r.state.Describe(r.Topics, mesh.Reach{
		Store: r.tie == ownStore && r.Store,
		Edge:  r.tie == ownEdge,
		Group: r.Group,
	})
}

// meet takes in an introduction, and returns nil if its node is not welcome.
func (d *dispatcher) meet(intro introduced) *remote {
	r := d.peers[intro.peer]
	switch {
	case r == nil && !d.hasPlaceFor(intro):
		return nil
	case r != nil && r.Node != intro.Node:
		return nil
	case r == nil:
		r = &remote{state: d.track(intro), tie: d.tieTo(intro.peer), used: time.Now()}
		d.peers[intro.peer] = r
	case intro.Serial <= r.Serial:
		return r
	}
	if via, err := id.Parse(intro.Via); err == nil {
		route := adv.Route{AccessPoint: adv.AccessPoint{Peer: intro.peer}, Hops: []adv.AccessPoint{{Peer: via}}}
		d.peer.Endpoint.Learn(route)
	}
	if intro.Via != r.Via {
		r.state.Cut() // it has moved, and has dropped its end
	}
	r.introduced = intro
	r.retry = backoff{}
	r.describe()
	d.members.add(intro.peer)
	return r
}

func (d *dispatcher) hasPlaceFor(stranger introduced) bool {
	return len(d.peers) < maxPeers && !d.Core.Denied(stranger.Node)
}

// greeted takes an introduction that its owner sent to this node.
func (d *dispatcher) greeted(intro introduced, wantsReply bool) {
	r := d.meet(intro)
	if r == nil {
		d.members.remove(intro.peer)
		return
	}
	r.used = time.Now()
	if wantsReply {
		d.sendIntroduction(intro.peer, replyElement)
	}
}

// heardOf takes an introduction that came by discovery or by the arrivals pipe, and keeps it only if there is a use for
// it.
func (d *dispatcher) heardOf(intro introduced) {
	if d.peers[intro.peer] != nil || d.tieTo(intro.peer) != noTie || d.wanted(intro) {
		d.meet(intro)
	}
}

// lose forgets a peer that has gone. Its messages wait until it is heard of again.
func (d *dispatcher) lose(peer id.ID) {
	r := d.peers[peer]
	if r == nil {
		return
	}
	delete(d.peers, peer)
	d.members.remove(peer)
	d.abortStreams(peer)
	r.lost = true
	if r.streams == 0 {
		r.state.Leave()
	}
}

func (d *dispatcher) loseAll() {
	for peer := range d.peers {
		d.lose(peer)
	}
	d.store = ""
	d.own.Via = ""
	clear(d.hellos)
	clear(d.seeker.asked)
}

// settledFor returns how long an edge has had nothing to move, or zero if it has.
func (d *dispatcher) settledFor(now time.Time) time.Duration {
	d.review(now)
	awaitsStore := d.peers[d.store] == nil && now.Sub(d.leased) < 2*storeAnswersWithin
	if d.open > 0 || d.pending || awaitsStore {
		return 0
	}
	return now.Sub(d.busy)
}

// backoff spaces out attempts.
type backoff struct {
	wait time.Duration
	next time.Time
}

func (b *backoff) due(now time.Time) bool { return !now.Before(b.next) }

func (b *backoff) fail(now time.Time, first, longest time.Duration) {
	b.wait = min(max(2*b.wait, first), longest)
	b.next = now.Add(b.wait - rand.N(b.wait/4))
}
