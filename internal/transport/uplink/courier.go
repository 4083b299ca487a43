package uplink

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/id"
)

const (
	maxPeers     = 4096
	maxExchanges = 32
	// idleFor is how long a peer with no standing tie to this node is kept after its last exchange.
	idleFor = 2 * time.Minute
	// Edges are brought news one at a time, so that a thousand of them do not all pay for each announcement.
	newsGap, newsGapEach = 100 * time.Millisecond, time.Second
	// Reviews take at most a tenth of the time, however large the buffer and however many the peers.
	minReviewGap, reviewShare = 10 * time.Millisecond, 10
)

// tie is a peer's standing relation to this node.
type tie int

const (
	noTie     tie = iota
	ownStore      // this edge's rendezvous
	ownEdge       // an edge of this rendezvous
	nextStore     // a rendezvous beside this one in the peer view; receipts and announcements go round that ring
)

// far is another JIMS node on the overlay.
type far struct {
	opened
	state   *mesh.Peer
	tie     tie
	streams int      // that are shaking hands or exchanging
	current *session // the one that is exchanging
	told    uint64   // the serial of the last card that went with a call
	used    time.Time
	retry   backoff
	lost    bool
}

// courier decides whom to exchange with. One goroutine owns its state; the rest post work to it.
type courier struct {
	*Uplink
	inbox   chan func()
	changed <-chan struct{}
	stopped chan struct{}
	ctx     context.Context
	running sync.WaitGroup

	peers     map[id.ID]*far
	hellos    map[id.ID]*backoff // tied peers whose cards have been asked for
	store     id.ID              // the rendezvous of an edge, JIMS node or not
	leased    time.Time          // since when
	ring      []id.ID
	own       ownCard
	seeker    seeker
	open      int       // streams
	busy      time.Time // when there was last something to move
	pending   bool      // a peer that is worth calling has yet to be given something
	nextNews  time.Time
	exchanges uint64
}

func newCourier(u *Uplink) *courier {
	return &courier{
		Uplink: u, inbox: make(chan func(), inboxSize), changed: u.Core.Watch(), stopped: make(chan struct{}),
		peers: map[id.ID]*far{}, hellos: map[id.ID]*backoff{},
	}
}

// post queues work without waiting, and reports whether there was room.
func (c *courier) post(work func()) bool {
	select {
	case c.inbox <- work:
		return true
	default:
		return false
	}
}

var errStopped = errors.New("the node is stopping")

// do runs work on the courier's goroutine, and waits for it.
func (c *courier) do(work func()) error {
	done := make(chan struct{})
	select {
	case c.inbox <- func() { work(); close(done) }:
	case <-c.stopped:
	}
	select {
	case <-done:
		return nil
	case <-c.stopped:
		return errStopped
	}
}

func (c *courier) run(ctx context.Context) {
	c.ctx = ctx
	timer := time.NewTimer(0)
	defer timer.Stop()
	// The core signals at least once a second, which is enough for everything that merely waits.
	for due, notBefore := true, time.Now(); ctx.Err() == nil; {
		select {
		case work := <-c.inbox:
			work()
		case <-c.changed:
		case <-ctx.Done():
		case <-timer.C:
			started := time.Now()
			if due = false; c.review(started) {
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
	close(c.stopped)
	c.running.Wait()
	for _, f := range c.peers {
		f.state.Leave()
	}
}

// review does whatever is due, and reports whether something is being put off for a moment.
func (c *courier) review(now time.Time) (again bool) {
	if !c.followLease(now) {
		return false
	}
	c.advertise(now)
	c.greetTies(now)
	seeking := c.seek(now)
	c.pending = false
	// Those that have waited longest go first.
	for _, f := range slices.SortedFunc(maps.Values(c.peers), func(a, b *far) int { return a.used.Compare(b.used) }) {
		if tied := c.tieTo(f.peer); tied != f.tie {
			f.tie = tied
			f.describe()
		}
		switch {
		case f.streams > 0:
		case f.tie == noTie && now.Sub(f.used) > idleFor:
			c.lose(f.peer)
		case f.tie != noTie || seeking:
			again = c.callIfDue(f, now) || again
		}
	}
	return again
}

// followLease notes where the node stands, and reports whether that is on the overlay.
func (c *courier) followLease(now time.Time) bool {
	if c.Settings.Serves() {
		ranks := []id.ID{c.peer.ID()}
		for _, member := range c.peer.Rendezvous.View() {
			ranks = append(ranks, member.ID)
		}
		slices.Sort(ranks)
		at := slices.Index(ranks, c.peer.ID())
		c.ring = slices.DeleteFunc([]id.ID{ranks[(at+1)%len(ranks)], ranks[(at+len(ranks)-1)%len(ranks)]}, func(peer id.ID) bool { return peer == c.peer.ID() })
		return true
	}
	lease, connected := c.peer.Rendezvous.Lease()
	if lease.Peer.ID != c.store {
		c.store, c.leased, c.busy = lease.Peer.ID, now, now
	}
	return connected
}

func (c *courier) tieTo(peer id.ID) tie {
	switch {
	case peer == c.store:
		return ownStore
	case slices.Contains(c.ring, peer):
		return nextStore
	case c.peer.Rendezvous.HasClient(peer):
		return ownEdge
	}
	return noTie
}

// greetTies asks for the cards of the rendezvous that this node is tied to. One that is no JIMS node never answers.
func (c *courier) greetTies(now time.Time) {
	tied := append([]id.ID{c.store}, c.ring...)
	maps.DeleteFunc(c.hellos, func(peer id.ID, _ *backoff) bool { return !slices.Contains(tied, peer) || c.peers[peer] != nil })
	for _, peer := range tied {
		if peer == "" || c.peers[peer] != nil {
			continue
		}
		if c.hellos[peer] = cmp.Or(c.hellos[peer], &backoff{}); c.hellos[peer].due(now) {
			c.hellos[peer].fail(now, time.Second, 10*time.Minute)
			c.sendCard(peer, helloElement)
		}
	}
}

func (c *courier) callIfDue(f *far, now time.Time) (putOff bool) {
	if !f.retry.due(now) {
		c.pending = true
		return f.retry.next.Sub(now) < time.Second
	}
	need := f.state.Need()
	// Receipts and announcements go by the standing ties, unless there is no JIMS rendezvous to spread them.
	if need == mesh.NoNeed || need == mesh.Background && f.tie == noTie && !c.storeless(now) {
		return false
	}
	c.pending = true
	isNews := need == mesh.Background && f.tie == ownEdge
	// News takes half of the slots at most, so that edges which have fallen silent hold up no message.
	if c.open >= maxExchanges || isNews && (c.open >= maxExchanges/2 || now.Before(c.nextNews) || now.Sub(f.used) < newsGapEach) {
		return true
	}
	if isNews {
		c.nextNews = now.Add(newsGap)
	}
	c.call(f, now)
	return false
}

func (f *far) describe() {
	f.state.Describe(f.Topics, mesh.Reach{Store: f.tie == ownStore && f.Store, Edge: f.tie == ownEdge, Group: f.Group})
}

// meet takes in a card, and returns nil if its node is not welcome.
func (c *courier) meet(card opened) *far {
	f := c.peers[card.peer]
	switch {
	case f == nil && (len(c.peers) >= maxPeers || c.Core.Denied(card.Node)), f != nil && f.Node != card.Node:
		return nil
	case f == nil:
		f = &far{state: c.Core.MeetFar(identity.ID(card.Node)), tie: c.tieTo(card.peer), used: time.Now()}
		c.peers[card.peer] = f
	case card.Serial <= f.Serial:
		return f
	}
	if via, err := id.Parse(card.Via); err == nil {
		c.peer.Endpoint.Learn(adv.Route{AccessPoint: adv.AccessPoint{Peer: card.peer}, Hops: []adv.AccessPoint{{Peer: via}}})
	}
	if f.current != nil && card.Via != f.Via {
		f.current.cancel() // it has moved, and has dropped its end
	}
	f.opened, f.retry = card, backoff{}
	f.describe()
	c.members.add(card.peer)
	return f
}

// greeted takes a card that its owner sent to this node.
func (c *courier) greeted(card opened, wantsReply bool) {
	f := c.meet(card)
	if f == nil {
		c.members.remove(card.peer)
		return
	}
	if f.used = time.Now(); wantsReply {
		c.sendCard(card.peer, replyElement)
	}
}

// heardOf takes a card that came by discovery or to all, and keeps it only if there is a use for it.
func (c *courier) heardOf(card opened) {
	if c.peers[card.peer] != nil || c.tieTo(card.peer) != noTie || c.wanted(card) {
		c.meet(card)
	}
}

// lose forgets a peer that has gone. Its messages wait until it is heard of again.
func (c *courier) lose(peer id.ID) {
	f := c.peers[peer]
	if f == nil {
		return
	}
	delete(c.peers, peer)
	c.members.remove(peer)
	c.streams.Abort(func(address string) bool { return address == string(peer) })
	if f.lost = true; f.streams == 0 {
		f.state.Leave()
	}
}

func (c *courier) loseAll() {
	for peer := range c.peers {
		c.lose(peer)
	}
	c.store, c.own.Via = "", ""
	clear(c.hellos)
	clear(c.seeker.asked)
}

// settledFor returns how long an edge has had nothing to move, or zero if it has.
func (c *courier) settledFor(now time.Time) time.Duration {
	c.review(now)
	if c.open > 0 || c.pending || c.peers[c.store] == nil && now.Sub(c.leased) < 2*storeAnswersWithin {
		return 0
	}
	return now.Sub(c.busy)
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
