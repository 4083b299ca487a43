package room

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/mapx"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/mesh/refusals"
	"github.com/jims-mesh/jims/internal/mesh/sessions"
	"github.com/jims-mesh/jims/internal/message"
)

const (
	// These bound the streams that are remembered, and the groups in each. Forgetting costs only a wasted transfer.
	maxTurnedAway       = 1 << 14
	maxGroupsTurnedAway = 64
	// askedFor is how long a message that has been asked for again is counted as on its way.
	askedFor = time.Second
)

// turnedAway is a group of similar messages in one stream, which this node wants and had no room for. An offer does not
// give sizes, so without this they would be fetched, and refused, at each of the peer's tries.
type turnedAway struct {
	route   message.Route
	seqs    seqset.Set
	request request // of one of them
	until   time.Duration
	// asked counts those that have been asked for again since askedAt.
	asked   int64
	askedAt time.Duration
}

// BarIfOversize refuses for good a wanted message that is larger than the buffer, alone or with its session, and
// reports whether it has.
func (a *Allocator) BarIfOversize(newcomer *buffer.Entry, m *message.Message) bool {
	size := buffer.SizeOf(m)
	if m.Session != nil {
		size = a.options.Sessions.LeastSize(m)
	}
	if size <= a.limit {
		return false
	}
	oversize := refusals.Oversize{
		Runs:     refusals.Runs{{Stream: m.ID.Stream, First: m.Seq, Count: 1}},
		Routes:   []message.Route{m.Route()},
		Size:     size,
		Deadline: newcomer.Deadline,
	}
	if m.Session != nil {
		oversize.Runs, oversize.Routes = a.options.Sessions.Abandon(m)
	}
	a.options.Refusals.Bar(oversize)
	return true
}

// ForWanted makes room for another node's message of which this node is a destination, or remembers that there was
// none.
func (a *Allocator) ForWanted(now time.Duration, newcomer *buffer.Entry, m *message.Message) bool {
	if !a.options.Store.CanRemember(m.ID.Stream) {
		tooMany := FullError{
			Cause:  "so many streams have living messages that this node could not recognise the duplicates of another",
			Remedy: "wait for some to expire, or send to fewer topics and queues, with shorter TTLs",
		}
		tooMany.Report(a.options.Health)
		return false
	}
	size := buffer.SizeOf(m)
	if a.plentiful(size) {
		a.census.discard()
		return true
	}
	r := request{size: size, parties: a.partiesOf(m, false), member: sessions.ClaimOf(m)}
	blame, ok := a.fits(now, r, 0)
	if ok && a.clear(now, size, r.member) {
		if r.member == nil {
			a.census.add(size, r.parties)
		}
		return true
	}
	waitsItsTurn := r.member != nil && blame.kind == nobody // behind another session, which is no problem
	if !waitsItsTurn {
		a.noRoom(now, size, blame).Report(a.options.Health)
	}
	a.turnAway(newcomer, r)
	a.options.Refusals.PutOff(newcomer)
	return false
}

func (a *Allocator) turnAway(e *buffer.Entry, r request) {
	groups := a.turnedAway[e.Stream.ID]
	at := slices.IndexFunc(groups, func(waiting *turnedAway) bool { return waiting.request.resembles(r) })
	if at < 0 {
		tooManyStreams := len(groups) == 0 && len(a.turnedAway) >= maxTurnedAway
		if tooManyStreams || len(groups) >= maxGroupsTurnedAway {
			return
		}
		at = len(groups)
		groups = append(groups, &turnedAway{route: e.Stream.Route, request: r})
		a.turnedAway[e.Stream.ID] = groups
	}
	waiting := groups[at]
	// The smallest decides when to ask again, until one that was asked for again shows that those left are larger.
	if r.size < waiting.request.size || waiting.seqs.Contains(e.Seq) {
		waiting.request = r
	}
	waiting.seqs.Add(e.Seq)
	waiting.until = max(waiting.until, e.Deadline)
}

// resembles reports whether two requests would mostly get the same answer: their sizes differ by under an eighth, and
// they are of one priority and one session.
func (r request) resembles(other request) bool {
	const sizeShare = 8
	sameSession := r.member == nil && other.member == nil
	if r.member != nil && other.member != nil {
		sameSession = *r.member == *other.member
	}
	closeInSize := max(r.size-other.size, other.size-r.size) < r.size/sizeShare
	return sameSession && closeInSize && r.parties[0] == other.parties[0]
}

// StillNone reports whether a message that was turned away would be again. If not, it is counted as asked for.
func (a *Allocator) StillNone(now time.Duration, id message.ID) bool {
	groups := a.turnedAway[id.Stream]
	at := slices.IndexFunc(groups, func(waiting *turnedAway) bool { return waiting.seqs.Contains(id.Seq) })
	if at < 0 || !a.options.Directory.WantedHere(&groups[at].route) {
		return false
	}
	waiting := groups[at]
	if now-waiting.askedAt >= askedFor {
		waiting.asked = 0
		waiting.askedAt = now
	}
	if _, ok := a.fits(now, waiting.request, waiting.asked*waiting.request.size); !ok {
		a.short = true
		return true
	}
	waiting.asked++
	return false
}

// LetIn forgets that a message was turned away.
func (a *Allocator) LetIn(id message.ID) {
	mapx.DeleteListed(a.turnedAway, id.Stream, func(waiting *turnedAway) bool {
		waiting.seqs.Remove(id.Seq)
		return waiting.seqs.Empty()
	})
}

// Tick forgets what was turned away and has expired.
func (a *Allocator) Tick(now time.Duration) {
	for stream := range a.turnedAway {
		mapx.DeleteListed(a.turnedAway, stream, func(waiting *turnedAway) bool { return waiting.until <= now })
	}
}

// Tidy gives back the memory that a busy spell took.
func (a *Allocator) Tidy() { a.turnedAway = mapx.Refitted(a.turnedAway) }
