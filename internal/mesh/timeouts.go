package mesh

import (
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/message"
)

// A session that stays incomplete ends at its receiver in one of two ways.
//
// It is rolled back if the wait ends while members have life left: its sender set a shorter time-out, or gave the
// members different TTLs. The receiver takes none of it again, and says so in a refusal. The sender would otherwise keep
// it, and offer it, until it expired.
//
// Otherwise its members have just expired, and their sender sees that for itself. No verdict is recorded, because a
// sender that was switched off meanwhile still has living copies, and those are welcome.

const resendRemedy = "with a longer session-timeout and TTL, or in smaller parts"

// timeOutSessions ends the sessions whose wait is over, and delivers those that have become whole.
func (c *Core) timeOutSessions(now time.Duration) {
	for _, session := range c.sessions.byKey {
		if now < session.deadline {
			session.grown = true // a subscription may have ended, leaving the rest whole
		} else {
			c.timeOut(session)
		}
	}
	c.releaseSessions()
	c.sessions.announceDisplaced(now)
	c.CommitIfDue()
}

func (c *Core) timeOut(session *waitingSession) {
	c.sessions.end(session)
	rolledBack := session.shortestWait < session.longestLife
	why := buffer.Expired
	if rolledBack {
		why = buffer.Incomplete
	}
	came, all := 0, 0
	for id := range c.wantedMembers(session) {
		all++
		e := c.store.Get(id)
		switch {
		case e != nil && !e.Is(buffer.Delivered):
			came++
			c.store.Remove(e, why)
		case e == nil && rolledBack && c.store.Fate(id) == buffer.NoFate:
			c.store.SetFate(id, buffer.FateExpired)
		}
	}
	origin := c.label(session.parts[0].route.Origin)
	detail := fmt.Sprintf("of the latest, %s from %s, %d of %d messages were here", session.key, origin, came, all)
	c.reportTimedOut(detail, "have the sender send it again, "+resendRemedy)
	if rolledBack {
		c.tellRolledBack(session)
	}
}

func (c *Core) reportTimedOut(detail, remedy string) {
	c.options.Health.Tally(health.SessionTimedOut, 1, func(total uint64) string {
		return fmt.Sprintf("%s timed out incomplete and had to be dropped; %s", units.Count(total, "session"), detail)
	}, remedy)
}

// tellRolledBack tells the origin, while such refusals are few. One that is not told reports the expiry later.
func (c *Core) tellRolledBack(session *waitingSession) {
	var runs []message.Run
	for i := range session.parts {
		part := &session.parts[i]
		if c.wants(&part.route) {
			runs = append(runs, message.Run{Stream: part.stream, First: part.first, Count: part.count})
		}
	}
	signed := c.refusals.count(func(r *refusal) bool { return r.signer() == c.self && len(r.rolledBack) > 0 })
	if len(runs) == 0 || signed >= maxRollbacks {
		return
	}
	about := runOf(&session.parts[0].route)
	encoded, _ := (&message.Refusal{Origin: about.node, Epoch: uint64(about.epoch), RolledBack: runs}).MarshalMsg(nil)
	life := session.longestLife + receiptGrace
	c.publishControl([]*message.Message{controlMessage(message.KindRefusal, firstOf(runs).String(), life, encoded)})
}

// hearRolledBack acts on the news that a destination has rolled back one of this node's sessions.
func (c *Core) hearRolledBack(r *refusal) {
	c.outboxChanged()
	for _, run := range r.rolledBack {
		for e := range c.store.Stream(run.Stream).Between(run.First, run.First+run.Count-1) {
			if !includes(run, e.ID()) || !e.Is(buffer.Own) || e.Lapsed() || !c.stillLacks(r.signer(), e) {
				continue
			}
			detail := fmt.Sprintf("the latest was published here, has %s to %s in it, and did not reach %s whole in time",
				e.ID(), c.destinationOf(&e.Stream.Route), c.label(r.signer()))
			c.reportTimedOut(detail, "send it again, "+resendRemedy)
			return
		}
	}
}

// rollbackOf returns a destination's word that it has rolled back the session of one of this node's messages.
func (c *Core) rollbackOf(id message.ID) *refusal {
	return c.refusals.find(func(r *refusal) bool { return r.about.node == c.self && anyIncludes(r.rolledBack, id) })
}

// givenUp reports whether every node that lacks one of this node's messages has rolled its session back.
func (c *Core) givenUp(e *buffer.Entry) bool {
	if !e.Is(buffer.Own) || !e.Is(buffer.InSession) || c.rollbackOf(e.ID()) == nil {
		return false
	}
	stillWants := func(node uint64) bool {
		return c.refusals.find(func(r *refusal) bool { return r.signer().Key() == node && anyIncludes(r.rolledBack, e.ID()) }) == nil
	}
	targets := c.viewOf(0, e).Targets
	return len(targets) > 0 && !slices.ContainsFunc(targets, stillWants)
}

// whyRolledBack explains a message whose session a destination has rolled back, and returns nothing for any other.
func (c *Core) whyRolledBack(id message.ID) string {
	r := c.rollbackOf(id)
	if r == nil {
		return ""
	}
	return fmt.Sprintf("Its session timed out incomplete at %s, which takes none of it again. Send it again, %s.",
		c.label(r.signer()), resendRemedy)
}
