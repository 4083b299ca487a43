package sessions

import (
	"fmt"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/mesh/controlmsg"
	"github.com/jims-mesh/jims/internal/mesh/refusals"
)

// A session that stays incomplete ends at its receiver in one of two ways.
//
// It is rolled back if the wait ends while members have life left: its sender set a shorter time-out, or gave the
// members different TTLs. The receiver takes none of it again, and says so in a refusal. The sender would otherwise
// keep it, and offer it, until it expired.
//
// Otherwise its members have just expired, and their sender sees that for itself. No fate is recorded, because a
// sender that was switched off meanwhile still has living copies, and those are welcome.

// HowToResend ends the remedy for a session that has timed out.
const HowToResend = "with a longer session-timeout and TTL, or in smaller parts"

// Tick ends the sessions whose wait is over, and delivers those that have become whole.
func (a *Assembler) Tick(now time.Duration) {
	for _, s := range a.byKey {
		if now < s.deadline {
			s.grown = true // a subscription may have ended, leaving the rest whole
		} else {
			a.timeOut(s)
		}
	}
	a.Release()
	a.countDisplacement(now)
}

func (a *Assembler) timeOut(s *session) {
	a.end(s)
	store := a.options.Store
	rolledBack := s.shortestWait < s.longestLife
	why := buffer.Expired
	if rolledBack {
		why = buffer.Incomplete
	}
	came, all := 0, 0
	for id := range a.wantedMembers(s) {
		all++
		e := store.Get(id)
		switch {
		case e != nil && !e.Is(buffer.Delivered):
			came++
			store.Remove(e, why)
		case e == nil && rolledBack && store.Fate(id) == buffer.NoFate:
			store.SetFate(id, buffer.FateExpired)
		}
	}
	origin := controlmsg.RunOf(&s.parts[0].route)
	detail := fmt.Sprintf("of the latest, %s from %s, %d of %d messages were here",
		s.key, a.options.Directory.Label(origin.Node), came, all)
	ReportTimedOut(a.options.Health, detail, "have the sender send it again, "+HowToResend)

	var members refusals.Runs
	for p := range a.wanted(s.parts) {
		members = append(members, p.run())
	}
	if rolledBack && len(members) > 0 {
		a.options.Refusals.RollBack(origin, members, s.longestLife)
	}
}

// ReportTimedOut tells the user of a session that has timed out, at either end.
func ReportTimedOut(board *health.Board, detail, remedy string) {
	board.Tally(health.SessionTimedOut, 1, func(total uint64) string {
		return fmt.Sprintf("%s timed out incomplete and had to be dropped; %s", units.Count(total, "session"), detail)
	}, remedy)
}
