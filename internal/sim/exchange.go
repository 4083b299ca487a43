package sim

import (
	"bytes"
	"time"

	"github.com/jims-mesh/jims/internal/format/wire"
)

const (
	// linger is how long a connection stays open with nothing to do, and briefLinger the same for one that must make
	// way for others.
	linger      = 1500 * time.Millisecond
	briefLinger = 20 * time.Millisecond
	// protocolVersion is that of the exchange.
	protocolVersion = 1
)

// exchange is one node's end of a connection, which both gives and takes. It follows the antientropy package.
type exchange struct {
	*peer
	remote *exchange // the other end
	giver
	taker

	frames []frame // those from next on have yet to arrive
	next   int
	unsent int    // the bytes of those that have yet to be sent
	ahead  int    // the bytes of the next one that have been sent
	turn   uint64 // its place in line for the radio, or zero if it has nothing to send

	greeted    bool
	peerCounts [wire.ShelfCount]uint32 // from the peer's hello
	roomNews   bool                    // the peer should be told again how much room there is
	// nodeChanged is set if the packet that is being read has changed what the node holds or knows.
	nodeChanged bool
}

// frame is a frame on its way.
type frame struct {
	size int
	body int // the part of size that is the body of a topic or queue message
	// arrive is what the other end does with it, if anything.
	arrive func()
}

// connect opens a connection. The whole handshake travels ahead of the caller's hello.
func connect(p *peer) {
	l := p.link
	if l.exchanges == nil {
		l.exchanges = l.spareExchanges()
	}
	caller, called := &l.exchanges[0], &l.exchanges[1]
	caller.open(p, called)
	called.open(p.reverse, caller)
	caller.send(frame{size: p.node.sizer.handshake(p.node, p.other), arrive: called.sendHello})
	caller.sendHello()
	caller.flush()
}

// spareExchanges returns those of a link that has ended if there are any, since their memory is slow to come by.
func (w *world) spareExchanges() *[2]exchange {
	last := len(w.spares) - 1
	if last < 0 {
		ends := new([2]exchange)
		for i := range ends {
			ends[i].rechecking = newAlarm(w, ends[i].recheck)
		}
		return ends
	}
	ends := w.spares[last]
	w.spares = w.spares[:last]
	return ends
}

// open begins afresh, and keeps only the memory of the last connection.
func (x *exchange) open(p *peer, remote *exchange) {
	*x = exchange{
		peer: p, remote: remote, frames: x.frames[:0],
		giver: giver{offered: [wire.ShelfCount]bitset{x.offered[wire.Control][:0], x.offered[wire.Data][:0]}},
		taker: taker{rechecking: x.rechecking},
	}
	p.exchange = x
	p.pullAt, p.relayAt = 0, 0
}

func (x *exchange) idle() bool { return x.unsent == 0 && x.unanswered == 0 }

// close lets other exchanges fetch what this one did not.
func (x *exchange) close() {
	x.dropClaims()
	x.stale = x.stale || !x.idle()
	if !x.idle() || !x.remote.idle() {
		x.pullAt = x.node.now + pullAfter // whatever was cut short may have been the peer's to give
	}
	x.hearDigests(x.other.shelves.Digests) // it has heard beacons all along
	x.exchange = nil
}

func (x *exchange) send(f frame) {
	x.frames = append(x.frames, f)
	x.unsent += f.size
}

// flush fills the next packet with messages, and joins the line for the radio if there is anything to send.
func (x *exchange) flush() {
	if x.turn != 0 {
		return
	}
	for more := true; more && x.unsent < recordContent; {
		more = x.sendNext()
	}
	x.sendWithdrawals()
	if x.unsent > 0 {
		x.node.turns++
		x.turn = x.node.turns
		x.node.useRadio()
	}
}

// sent hands the other end the frames that a packet has completed.
func (x *exchange) sent(size int) {
	result := &x.node.result
	x.unsent -= size
	x.ahead += size
	for x.next < len(x.frames) && x.frames[x.next].size <= x.ahead {
		f := x.frames[x.next]
		x.next++
		x.ahead -= f.size
		result.ControlBytes += int64(f.size - f.body)
		if f.arrive != nil {
			f.arrive()
		}
	}
	if x.next > len(x.frames)/2 {
		x.frames = x.frames[:copy(x.frames, x.frames[x.next:])]
		x.next = 0
	}
	x.remote.respond()
	x.turn = 0
	x.flush()
}

// respond follows the arrival of a packet.
func (x *exchange) respond() {
	x.sendAnswers()
	if x.nodeChanged {
		x.nodeChanged = false
		x.node.issueReceipts()
		x.node.review()
	}
	x.flush()
}

// review tells the peer any news, and offers it whatever is due.
func (x *exchange) review() {
	if !x.greeted {
		return
	}
	if gossip := x.hasNews(); gossip || x.roomNews {
		profile := x.profile(gossip)
		x.send(frame{size: framed(x.node.sizer.of(profile)), arrive: func() { x.remote.learnProfile(profile) }})
	}
	x.offerWhatIsDue()
	x.flush()
}

func (x *exchange) sendHello() {
	n := x.node
	profile := x.profile(true)
	hello := &wire.Hello{Version: protocolVersion, Oldest: protocolVersion, Shelves: n.shelves}
	profileSize := n.sizer.of(profile)
	hello.Profile = n.sizer.placeholder(profileSize)
	size := framed(n.sizer.of(hello) + n.sizer.beyondPlaceholder(profileSize))
	x.send(frame{size: size, arrive: func() {
		x.remote.learnProfile(profile)
		x.remote.hearDigests(hello.Shelves.Digests)
		x.remote.greeted, x.remote.peerCounts = true, hello.Shelves.Counts
	}})
}

// profile is what the peer needs to choose its offers.
func (x *exchange) profile(withGossip bool) *wire.Profile {
	n := x.node
	n.tick()
	x.roomNews = false
	profile := &wire.Profile{
		Standing: wire.Standing{
			Sociable: n.standing.Sociable, Score: float32(n.standing.Score), Hint: n.policy.Hint(), Topics: n.filter,
		},
		Room: n.planner.Summary(n.now, n.free, n.options.Buffer),
	}
	if withGossip {
		profile.Gossip = n.policy.AppendGossip(n.now, x.other.key, nil)
	}
	return profile
}

func (x *exchange) learnProfile(profile *wire.Profile) {
	n, said := x.node, profile.Standing
	x.hearStanding(standing{Sociable: said.Sociable, Score: float64(said.Score)}, said.Hint)

	moreRoom := x.retryAt != 0 && profile.Room.Room > x.room.Room
	x.stale = x.stale || moreRoom
	x.room, x.roomHolds = profile.Room, n.now+roomHoldsFor

	was, upToDate := n.policy.Hint(), !x.mustSurveyAll()
	if err := n.policy.Learn(n.now, x.other.key, profile.Gossip); err != nil {
		panic(err) // The gossip came from the same code a moment ago.
	}
	n.noteHint(was)
	// Gossip that repeats the last has the daemon look at every message again, nearly always in vain. Among lasting
	// neighbours that would take most of a run's time, so here it waits for the next such look, at most trustFor.
	if upToDate && bytes.Equal(profile.Gossip, x.lastGossip) {
		x.maySketch = x.maySketch || x.mustSurveyAll()
		x.generation = n.policy.Generation(x.other.key)
	}
	if len(profile.Gossip) > 0 {
		x.lastGossip = profile.Gossip
	}
	x.nodeChanged = true
}
