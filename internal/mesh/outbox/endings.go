package outbox

import (
	"fmt"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/mesh/refusals"
	"github.com/jims-mesh/jims/internal/mesh/sessions"
	"github.com/jims-mesh/jims/internal/message"
)

// Conclude settles what became of a message that is expiring or being evicted, while its receipts can still be
// consulted.
func (o *Outbox) Conclude(e *buffer.Entry) {
	if e.Lapsed() {
		return
	}
	store := o.options.Store
	assessor := o.options.Custody
	if assessor.Delivered(e) {
		store.SetFate(e.ID(), buffer.FateDelivered)
		if e.Stream.Kind == message.KindTopic {
			o.noteUnheard(e)
		}
		return
	}
	store.SetFate(e.ID(), buffer.FateExpired)
	// One that has been given up was reported when the news came.
	if !e.Is(buffer.Transient) && !assessor.GivenUp(e) {
		o.reportUndelivered(e)
	}
}

func (o *Outbox) reportUndelivered(e *buffer.Entry) {
	destination := o.options.Directory.DestinationOf(&e.Stream.Route)
	latest := fmt.Sprintf("the latest, %s to %s, %s", e.ID(), destination, o.howFar(e))
	remedy := o.options.AdviseOnTTL(o.options.Store.Now(), e.Lifetime())
	o.options.Health.Tally(health.ExpiredUndelivered, 1, func(total uint64) string {
		count := units.Count(total, "persistent message")
		return fmt.Sprintf("%s published here expired with no word of delivery; %s", count, latest)
	}, remedy)
}

// howFar says how far an undelivered message got.
func (o *Outbox) howFar(e *buffer.Entry) string {
	assessor := o.options.Custody
	switch {
	case assessor.RefusedForGood(e) != nil:
		return "could never fit its destination's buffer"
	case o.options.Refusals.RollbackOf(e.ID()) != nil:
		return "was in a session that timed out at a subscriber"
	case e.FoundNoRoom() || assessor.RefusedForNow(e) != nil:
		return "found no room at its destination"
	case e.Is(buffer.Unconfirmed):
		return "was never confirmed by the gateway's broker"
	case len(assessor.Targets(e)) == 0:
		return "had no subscriber that this node had heard of"
	case !e.Is(buffer.Sent):
		return "never left this node"
	}
	first := o.options.Directory.Label(assessor.TargetIDs(e)[0])
	return "was passed on and may have arrived, but no receipt came back from " + first
}

// HearRefusal tells the user of a refusal that has just come, if it is final and still matters.
func (o *Outbox) HearRefusal(r *refusals.Refusal) {
	if len(r.Never) > 0 {
		first := o.options.Store.Get(r.Never.First())
		if first != nil && o.isLackedBySigner(r, first) {
			o.options.Refusals.ReportBarredThere(r, first)
		}
	}
	if member := o.firstRolledBack(r); member != nil {
		directory := o.options.Directory
		detail := fmt.Sprintf("the latest was published here, has %s to %s in it, and did not reach %s whole in time",
			member.ID(), directory.DestinationOf(&member.Stream.Route), directory.Label(r.Signer()))
		sessions.ReportTimedOut(o.options.Health, detail, "send it again, "+sessions.HowToResend)
		o.Changed()
	}
}

func (o *Outbox) isLackedBySigner(r *refusals.Refusal, e *buffer.Entry) bool {
	return e.Is(buffer.Own) && o.options.Custody.Lacks(r.Signer(), e)
}

// firstRolledBack returns a living message that a refusal rolls back, or nil.
func (o *Outbox) firstRolledBack(r *refusals.Refusal) *buffer.Entry {
	for _, run := range r.RolledBack {
		for e := range o.options.Store.Stream(run.Stream).Between(run.First, run.First+run.Count-1) {
			if r.RolledBack.Include(e.ID()) && !e.Lapsed() && o.isLackedBySigner(r, e) {
				return e
			}
		}
	}
	return nil
}
