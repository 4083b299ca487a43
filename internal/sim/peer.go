package sim

import (
	"math"
	"time"

	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/routing/evict"
	"github.com/jims-mesh/jims/sociability"
)

// The daemon's waits, as in internal/mesh and internal/transport/contact.
const (
	// tickInterval is how often a node looks for work of its own accord.
	tickInterval = time.Second
	// trustFor is how long a peer whose digests have changed is believed to hold what it once said it did.
	trustFor = 5 * time.Minute
	// partingsKept is how many neighbours that have left are remembered.
	partingsKept = 64
	// What a peer had no room for is offered again after a wait that doubles between these.
	minRetry, maxRetry = time.Second, 30 * time.Second
	// roomHoldsFor is how long what a peer has said of its room outlasts such a wait.
	roomHoldsFor = 2 * minRetry

	// pullAfter is how long a neighbour whose digests have changed is given to call, before it is called.
	pullAfter = time.Second
	// A node with a crowd of neighbours waits before it calls to pass on others' messages: so long for each neighbour,
	// up to a limit.
	crowd                       = 3
	relayWaitEach, maxRelayWait = 20 * time.Millisecond, time.Second
	// Calls that carry only control traffic are spaced in the same way. In a dense crowd they do not linger.
	denseCrowd                            = 8
	backgroundWaitEach, maxBackgroundWait = 30 * time.Millisecond, 1500 * time.Millisecond
)

// peer is what one node knows of a neighbour.
type peer struct {
	link      *link
	node      *node
	other     *node // the neighbour
	reverse   *peer // what the neighbour knows of the node
	exchange  *exchange
	reviewing alarm

	metAt   time.Duration
	beacon  sociability.Beacon // its latest
	counted time.Duration      // the time up to which sociability has heard its beacons
	digests [wire.ShelfCount]uint64
	// familiar is set if it came back with the digests that it left with.
	familiar bool
	pullAt   time.Duration // zero unless it may hold something new
	relayAt  time.Duration // zero unless a call to pass on others' messages is waiting

	known    [wire.ShelfCount]bitset // it holds these
	doubtAt  time.Duration           // when to forget those; zero unless its digests have changed
	declined bitset                  // it asked for these or was sent them, and has not got them
	refused  bitset                  // it had no room for these

	room      evict.Summary
	roomHolds time.Duration // until when
	retryAt   time.Duration // zero unless something did not fit
	retryWait time.Duration

	lastGossip []byte // that it sent

	fresh      []*entry // have yet to be considered for it
	stale      bool     // every entry must be considered again
	generation uint64   // the policy's, when every entry last was
	// maySketch is set if the next offers follow a look at everything, and so may be cut down by a sketch.
	maySketch bool
}

func (p *peer) meet() {
	p.node.keepTable()
	p.node.peers = append(p.node.peers, p)
	p.metAt = p.node.now
	p.counted = p.node.now
	p.retryWait = minRetry
	p.reviewing = newAlarm(p.node.world, p.review)
	p.forget()
	if was, remembered := p.node.partings.Peek(p.other.index); remembered && was.digests == p.other.shelves.Digests {
		p.digests, p.known[wire.Data] = was.digests, was.known
		p.familiar = true
	}
	p.node.partings.Remove(p.other.index)
}

// parting is what a neighbour held when it left.
type parting struct {
	digests [wire.ShelfCount]uint64
	// known leaves out control messages, which take much memory. Nodes that part in peace have the same ones.
	known bitset
}

// remember keeps what is known of a neighbour that has left, unless it may have had more to give.
func (p *peer) remember() {
	if p.pullAt == 0 {
		p.node.partings.Add(p.other.index, parting{digests: p.digests, known: p.known[wire.Data]})
	}
}

// hearDigests notes what the neighbour says that it holds.
func (p *peer) hearDigests(digests [wire.ShelfCount]uint64) {
	if digests != p.digests && p.doubtAt == 0 {
		p.doubtAt = p.node.now + trustFor
	}
	p.digests = digests
	p.compare(digests)
}

// hearBeacons replays the neighbour's beacons since the last time.
func (p *peer) hearBeacons() {
	n := p.node
	p.other.tick()
	n.tick()
	p.hearStanding(p.other.standing, p.other.policy.Hint())

	digests := p.other.shelves.Digests
	if digests != p.digests && p.exchange == nil && p.pullAt == 0 {
		p.pullAt = n.now + pullAfter
	}
	p.hearDigests(digests)
}

// countBeacons tells sociability of the neighbour's beacons up to a time.
func (p *peer) countBeacons(until time.Duration) sociability.Entry {
	count := max(int((until-p.counted)/beaconInterval), 1)
	row := p.node.tracker.HeardRun(p.counted, until, count, p.beacon)
	p.counted = until
	return row
}

// hearStanding tells sociability and routing what the neighbour says of itself.
func (p *peer) hearStanding(standing standing, hint uint64) {
	n := p.node
	n.keepTable()
	p.beacon = sociability.Beacon{Node: p.other.key, Sociable: standing.Sociable, Score: standing.Score}
	row := p.countBeacons(n.now)
	was := n.policy.Hint()
	n.policy.Heard(n.now, routing.Neighbour{Node: p.other.key, Candidate: row.Candidate, Hint: hint})
	n.noteHint(was)
}

// compare notes that the neighbour holds all of each shelf whose digest is the same as the node's.
func (p *peer) compare(digests [wire.ShelfCount]uint64) {
	for shelf, digest := range digests {
		if digest == p.node.shelves.Digests[shelf] {
			p.known[shelf].add(p.node.shared[shelf])
		}
	}
}

func (p *peer) hasNews() bool { return p.node.policy.HasNews(p.node.now, p.other.key) }

// forget drops what the neighbour was known to hold, since it may have evicted some.
func (p *peer) forget() {
	for _, known := range p.known {
		clear(known)
	}
	clear(p.refused)
	p.doubtAt = 0
	p.forgetRoom()
}

// forgetRoom makes what did not fit due again.
func (p *peer) forgetRoom() {
	clear(p.declined)
	p.retryAt = 0
	p.stale = true
	if p.exchange == nil || p.node.now >= p.roomHolds {
		p.room = evict.Summary{Room: math.MaxInt64}
	}
}

// noRoom arranges for another try, at the first tick after a wait. Once the wait is at its longest, the try is left to
// the next run of beacons: one every maxRetry, as the daemon makes, would be slow to simulate.
func (p *peer) noRoom() {
	if p.retryAt != 0 {
		return
	}
	p.retryAt = p.node.now + p.retryWait
	if p.retryWait < maxRetry {
		untilTick := draw(p.node.key, p.retryAt, tickInterval)
		p.reviewing.ringBy(p.retryAt + untilTick)
	}
	p.retryWait = min(2*p.retryWait, maxRetry)
}

// review offers the neighbour whatever is due, or calls it if that is needed first.
func (p *peer) review() {
	now := p.node.now
	if p.doubtAt != 0 && now >= p.doubtAt {
		p.forget()
		p.compare(p.digests)
	} else if p.retryAt != 0 && now >= p.retryAt {
		p.forgetRoom()
	}
	if p.exchange != nil {
		p.exchange.review()
		return
	}
	if !p.link.inRange {
		return
	}
	switch at, background := p.whenToCall(); {
	case at == never:
	case at > now:
		p.node.reviewing.ringBy(at)
	default:
		p.call(background)
	}
}

// whenToCall returns a time or never, and whether the call would be for control traffic alone.
func (p *peer) whenToCall() (at time.Duration, background bool) {
	n := p.node
	own, others := p.messagesDue()
	if !others {
		p.relayAt = 0
	}
	if p.digests == n.shelves.Digests {
		p.pullAt = 0
	}
	switch {
	case own, others && (len(n.peers) < crowd || n.now-p.metAt < time.Second):
		return n.now, false
	case others:
		if p.relayAt == 0 {
			wait := min(time.Duration(len(n.peers))*relayWaitEach, maxRelayWait)
			p.relayAt = n.now + wait/2 + draw(n.key^p.other.key, n.now, wait)
		}
		return p.relayAt, false
	case p.hasNews(), p.lacksControl():
		return n.nextBackground, true
	case p.pullAt != 0:
		return max(p.pullAt, n.nextBackground), true
	}
	return never, false
}

// messagesDue reports whether the node would offer any topic or queue messages: one of its own, or else any of other
// origins. Those that it finds stay due.
func (p *peer) messagesDue() (own, others bool) {
	entries := p.fresh
	if p.mustSurveyAll() {
		entries = p.node.entries
	}
	for _, e := range entries {
		if others && !e.message.Ours {
			continue
		}
		_, due := p.consider(e)
		if due && e.message.Ours {
			return true, false
		}
		others = others || due
	}
	if !others {
		p.maySketch = p.maySketch || p.mustSurveyAll() && p.lacksControl()
		p.surveyed()
	}
	return false, others
}

// lacksControl reports whether the node has a control message that the neighbour is not known to have.
func (p *peer) lacksControl() bool {
	return p.node.shared[wire.Control].countWithout(p.known[wire.Control]) > 0
}

// call opens a connection.
func (p *peer) call(background bool) {
	n := p.node
	p.link.linger = linger
	if background {
		n.nextBackground = n.now + min(time.Duration(len(n.peers))*backgroundWaitEach, maxBackgroundWait)
		if len(n.peers) >= denseCrowd {
			p.link.linger = briefLinger
		}
	}
	connect(p)
}

// candidate is an entry that is due to be offered.
type candidate struct {
	entry *entry
	rank  routing.Rank
}

// mustSurveyAll reports whether something has changed that could alter an earlier decision not to offer a message.
func (p *peer) mustSurveyAll() bool {
	return p.stale || p.generation != p.node.policy.Generation(p.other.key)
}

// survey returns the topic and queue messages that the neighbour should be offered and has not been. The list holds
// until the next survey.
func (p *peer) survey() []candidate {
	n, entries := p.node, p.fresh
	if p.mustSurveyAll() {
		entries = n.entries
	}
	due := n.candidates[:0]
	for _, e := range entries {
		if rank, ok := p.consider(e); ok {
			due = append(due, candidate{e, rank})
		}
	}
	n.candidates = due
	p.surveyed()
	return due
}

// surveyed notes that no entry is left to consider.
func (p *peer) surveyed() {
	p.fresh = p.fresh[:0]
	p.stale, p.generation = false, p.node.policy.Generation(p.other.key)
}

func (p *peer) consider(e *entry) (routing.Rank, bool) {
	offered := p.exchange != nil && p.exchange.offered[wire.Data].has(e.index)
	if e.place == gone || e.partial || offered || p.declined.has(e.index) {
		return 0, false
	}
	wanted := p.other.wants(e.destination)
	receipted := wanted && p.node.receipted.has(p.node.delivery(e.index, p.other.key))
	if receipted || p.known[wire.Data].has(e.index) {
		return 0, false
	}
	return p.rank(e, wanted)
}

// rank decides on a message that the neighbour is not known to have.
func (p *peer) rank(e *entry, wanted bool) (routing.Rank, bool) {
	const inSession = false
	n := p.node
	if wanted {
		return routing.WantedRank(priority, inSession, e.message.Copy), true
	}
	carrier := routing.Carrier{Key: p.other.key, Neighbour: true, Room: &p.room, RefusedIt: p.refused.has(e.index)}
	rank, choice := routing.Relay(n.policy, n.now, carrier, n.view(e), inSession)
	if choice == routing.NoRoom {
		p.noRoom()
	}
	return rank, choice == routing.Chosen
}

// settle tells the policy what became of an offer.
func (p *peer) settle(e *entry, answer routing.Answer) {
	e.message.Copy = p.node.policy.Settle(p.node.now, p.other.key, p.node.view(e), answer)
}
