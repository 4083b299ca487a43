package buffer

import (
	"testing"
	"time"
)

// replaceUnhurried puts the next message in the place of one.
func (r *rig) replaceUnhurried(seq uint32) (next *Entry) {
	r.locked(func() {
		r.Unhurried(func() {
			r.Unhurried(func() { next = r.addLocked(small(seq + 1)) })
			r.SaveLater(next)
			r.Remove(r.Get(small(seq).ID), Consumed)
		})
	})
	return next
}

func TestUnhurriedChangesWaitForHalfAMinuteFromTheFirst(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.replaceUnhurried(1)
		r.tickAfter(20 * time.Second)
		r.replaceUnhurried(2)
		r.tickAfter(8 * time.Second)
		newRig(t, r.snapshot()).expectSound("after 28 s", 1)
		r.tickAfter(time.Second)
		newRig(t, r.snapshot()).expectSound("after 29 s", 3)

		r.replaceUnhurried(3)
		r.tickAfter(time.Second)
		newRig(t, r.snapshot()).expectSound("early in the next wait", 3)
		r.restart().expectSound("after Close", 4)
	})
}

func TestAnyOtherChangeTakesTheUnhurriedAlong(t *testing.T) {
	for name, change := range map[string]func(*rig, *Entry){
		"a state record":       func(r *rig, _ *Entry) { r.PutState("name", []byte{1}) },
		"the same entry saved": func(r *rig, e *Entry) { r.Save(e) },
		"the same history":     func(r *rig, _ *Entry) { r.SetFate(small(7).ID, FateExpired) },
		"a message sent":       func(r *rig, e *Entry) { r.MarkSent(e) },
	} {
		withRig(t, func(t *testing.T, r *rig) {
			e := r.replaceUnhurried(1)
			r.locked(func() { change(r, e) })
			r.tickAfter(time.Second)
			newRig(t, r.afterCut(powerCuts["lost"])).expectSound(name, 2)
		})
	}
}
