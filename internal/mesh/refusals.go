package mesh

import (
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// Every node must store each refusal, so they are limited.
const (
	// refusalGap spaces those about one origin's run.
	refusalGap = 10 * time.Minute
	// These bound this node's living refusals for good, of each kind.
	maxNeverFits     = 64
	maxRollbacks     = 64
	maxBarredStreams = 1024
)

// refusals is word that a destination had no room, or has rolled a session back. It travels as receipts do, because the
// sender may never meet the destination, and would otherwise not know why its messages do not arrive. Only those by or
// for this node are read.
type refusals struct {
	bySource map[message.StreamID]*refusal
	owed     map[run]*owedRefusal
	// bars saves fetching what has been refused for good. A restart forgets them, since the buffer may then be larger.
	bars map[message.StreamID][]*bar
}

type bar struct {
	run    message.Run
	routes []message.Route // of all the parts that were too large together
	until  time.Duration
}

type refusal struct {
	about run
	// serials must wait for room.
	serials seqset.Set
	// never takes at least size bytes, where the signer's buffer has limit.
	never       []message.Run
	size, limit int64
	// rolledBack is the signer's part of a session that timed out there.
	rolledBack []message.Run
	source     *buffer.Entry
}

type owedRefusal struct {
	serials  seqset.Range
	deadline time.Duration
}

func (r *refusal) signer() identity.ID { return r.source.Stream.Origin }

func includes(run message.Run, id message.ID) bool {
	return run.Stream == id.Stream && id.Seq >= run.First && id.Seq-run.First < run.Count
}

func anyIncludes(runs []message.Run, id message.ID) bool {
	return slices.ContainsFunc(runs, func(run message.Run) bool { return includes(run, id) })
}

func firstOf(runs []message.Run) message.ID {
	return message.ID{Stream: runs[0].Stream, Seq: runs[0].First}
}

func (r *refusal) bars(id message.ID) bool { return anyIncludes(r.never, id) }

func (r *refusals) find(matches func(*refusal) bool) *refusal {
	for _, each := range r.bySource {
		if matches(each) {
			return each
		}
	}
	return nil
}

func (r *refusals) count(matches func(*refusal) bool) (count int) {
	for _, each := range r.bySource {
		if matches(each) {
			count++
		}
	}
	return count
}

func (r *refusals) forget(e *buffer.Entry) {
	if known := r.bySource[e.Stream.ID]; known != nil && known.source == e {
		delete(r.bySource, e.Stream.ID)
	}
}

// parseRefusal returns nil for one that is malformed.
func parseRefusal(m *message.Message) *refusal {
	var body message.Refusal
	_, err := body.UnmarshalMsg(m.Body)
	if err != nil || max(len(body.Never), len(body.RolledBack)) > message.MaxSessionParts {
		return nil
	}
	serials, err := seqset.FromSpans(body.Spans)
	if err != nil {
		return nil
	}
	return &refusal{
		about:      run{body.Origin, identity.Epoch(body.Epoch)},
		serials:    serials,
		never:      body.Never,
		size:       int64(min(body.Size, 1<<62)),
		limit:      int64(min(body.Limit, 1<<62)),
		rolledBack: body.RolledBack,
	}
}

func (c *Core) learnRefusal(e *buffer.Entry, m *message.Message) {
	r := parseRefusal(m)
	if r == nil || r.about.node != c.self && m.Origin != c.self {
		return
	}
	r.source = e
	c.refusals.bySource[e.Stream.ID] = r
	// One that is not Pending was here at the start, and has been reported.
	if r.about.node != c.self || !e.Is(buffer.Pending) {
		return
	}
	if len(r.never) > 0 {
		c.hearNeverFits(r)
	}
	if len(r.rolledBack) > 0 {
		c.hearRolledBack(r)
	}
}

// hearNeverFits acts on the news that a destination can never hold one of this node's sessions or messages.
func (c *Core) hearNeverFits(r *refusal) {
	first := c.store.Get(firstOf(r.never))
	if first != nil && first.Is(buffer.Own) && c.stillLacks(r.signer(), first) {
		c.reportNeverFits(fmt.Sprintf("%s to %s", first.ID(), c.destinationOf(&first.Stream.Route)), r.size, r.limit, c.label(r.signer()),
			"; or withdraw it with `jims cancel "+first.ID().String()+"`, and send it again in smaller parts")
	}
}

func (c *Core) reportNeverFits(which string, size, limit int64, where, otherwise string) {
	c.options.Health.Tally(health.SessionRefused, 1, func(total uint64) string {
		return fmt.Sprintf("a session or message can never fit its destination (%d in all): the one that begins with %s "+
			"takes %s or more, and the buffer of %s has %s", total, which, units.FormatSize(size), where, units.FormatSize(limit))
	}, "raise buffer.max_size on "+where+" before it expires"+otherwise)
}

// refusedForGood returns a destination's word that one of this node's messages can never fit, if there is any.
func (c *Core) refusedForGood(e *buffer.Entry) *refusal {
	return c.refusals.find(func(r *refusal) bool { return r.bars(e.ID()) && c.stillLacks(r.signer(), e) })
}

// refusedForNow returns a destination's word that one of this node's messages must wait for room, if there is any.
func (c *Core) refusedForNow(e *buffer.Entry) *refusal {
	return c.refusals.find(func(r *refusal) bool {
		return r.about == runOf(&e.Stream.Route) && r.serials.Contains(e.Serial) && c.stillLacks(r.signer(), e)
	})
}

func (c *Core) stillLacks(node identity.ID, e *buffer.Entry) bool {
	return slices.Contains(c.viewOf(0, e).Targets, node.Key())
}

// barred reports whether this node has refused a message for good, and still wants all that made it too large.
func (c *Core) barred(id message.ID) bool {
	unwanted := func(route message.Route) bool { return !c.wants(&route) }
	return slices.ContainsFunc(c.refusals.bars[id.Stream], func(b *bar) bool {
		return includes(b.run, id) && !slices.ContainsFunc(b.routes, unwanted)
	})
}

func (r *refusals) forgetBars(now time.Duration) {
	for stream := range r.bars {
		dropListed(r.bars, stream, func(b *bar) bool { return b.until <= now })
	}
}

// refuseIfNeverFits refuses for good a wanted message that is larger than the buffer, alone or with its session.
func (c *Core) refuseIfNeverFits(now time.Duration, newcomer *buffer.Entry, m *message.Message) bool {
	size := buffer.SizeOf(m)
	if m.Session != nil {
		size = c.leastSessionSize(m)
	}
	if size <= c.options.Limit {
		return false
	}
	runs, routes := []message.Run{{Stream: m.ID.Stream, First: m.Seq, Count: 1}}, []message.Route{m.Route()}
	if m.Session != nil {
		runs, routes = c.abandonSession(m)
	}
	for _, run := range runs {
		bars := c.refusals.bars[run.Stream]
		if len(c.refusals.bars) < maxBarredStreams && len(bars) < maxNeverFits {
			c.refusals.bars[run.Stream] = append(bars, &bar{run, routes, newcomer.Deadline})
		}
	}
	c.tellNeverFits(runOf(&newcomer.Stream.Route), runs, size, newcomer.Deadline+receiptGrace-now)
	return true
}

// tellNeverFits tells the user here and, while such refusals are few, the origin. Neither is told twice.
func (c *Core) tellNeverFits(about run, runs []message.Run, size int64, life time.Duration) {
	first := firstOf(runs)
	signed := 0
	for _, r := range c.refusals.bySource {
		if r.signer() != c.self || len(r.never) == 0 {
			continue
		}
		if r.bars(first) && r.limit == c.options.Limit {
			return
		}
		signed++
	}
	c.reportNeverFits(fmt.Sprintf("%s from %s", first, c.label(about.node)), size, c.options.Limit, c.label(c.self),
		"; or have its sender send it in smaller parts")
	if signed >= maxNeverFits {
		return
	}
	body := message.Refusal{
		Origin: about.node, Epoch: uint64(about.epoch), Never: runs, Size: uint64(size), Limit: uint64(c.options.Limit),
	}
	encoded, _ := body.MarshalMsg(nil)
	c.publishControl([]*message.Message{controlMessage(message.KindRefusal, first.String(), life, encoded)})
}

// refuseForNow makes a message part of the next refusal about its origin's run.
func (c *Core) refuseForNow(e *buffer.Entry) {
	about := runOf(&e.Stream.Route)
	owed := c.refusals.owed[about]
	if owed == nil {
		owed = &owedRefusal{serials: seqset.Range{First: e.Serial, Last: e.Serial}}
		c.refusals.owed[about] = owed
	}
	owed.serials = seqset.Range{First: min(owed.serials.First, e.Serial), Last: max(owed.serials.Last, e.Serial)}
	owed.deadline = max(owed.deadline, e.Deadline+receiptGrace)
}

// issueRefusals signs those that are owed and due. The caller commits.
func (c *Core) issueRefusals(now time.Duration) {
	for about, owed := range c.refusals.owed {
		last := c.refusals.find(func(r *refusal) bool { return r.signer() == c.self && r.about == about && !r.serials.Empty() })
		if last != nil && now-last.source.Arrived < refusalGap {
			continue
		}
		if last != nil {
			owed.serials.First = min(owed.serials.First, last.serials.Ranges()[0].First)
			owed.deadline = max(owed.deadline, last.source.Deadline)
		}
		var serials seqset.Set
		serials.AddRange(owed.serials)
		encoded, _ := (&message.Refusal{Origin: about.node, Epoch: uint64(about.epoch), Spans: serials.Spans()}).MarshalMsg(nil)
		if c.publishControl([]*message.Message{controlMessage(message.KindRefusal, about.name(), owed.deadline-now, encoded)}) > 0 {
			delete(c.refusals.owed, about)
		}
	}
}
