package sim

import "time"

// event is something to do at a time. Those of one time happen in the order in which they were added.
type event struct {
	at    time.Duration
	order uint64
	do    task
}

type task interface{ run() }

// call is a task that is only a function.
type call func()

func (c call) run() { c() }

func (e *event) before(other *event) bool {
	return e.at < other.at || e.at == other.at && e.order < other.order
}

// agenda is a binary heap of events. It is not container/heap, which would
// allocate for each of many millions.
type agenda struct {
	events []event
	added  uint64
}

func (a *agenda) add(at time.Duration, do task) {
	a.added++
	a.events = append(a.events, event{at: at, order: a.added, do: do})
	for i := len(a.events) - 1; i > 0 && a.swapIfBefore(i, (i-1)/2); {
		i = (i - 1) / 2
	}
}

// takeDue removes the first event, if it is due by a time.
func (a *agenda) takeDue(by time.Duration) (event, bool) {
	if len(a.events) == 0 || a.events[0].at > by {
		return event{}, false
	}
	first, last := a.events[0], len(a.events)-1
	a.events[0] = a.events[last]
	a.events = a.events[:last]
	for child := 1; child < last; child = 2*child + 1 {
		if child+1 < last && a.events[child+1].before(&a.events[child]) {
			child++
		}
		if !a.swapIfBefore(child, (child-1)/2) {
			break
		}
	}
	return first, true
}

func (a *agenda) swapIfBefore(child, parent int) bool {
	if !a.events[child].before(&a.events[parent]) {
		return false
	}
	a.events[child], a.events[parent] = a.events[parent], a.events[child]
	return true
}

// alarm calls a function at the earliest of the times that have been asked for since it last did.
type alarm struct {
	world *world
	do    func()
	set   bool
	at    time.Duration
}

func newAlarm(w *world, do func()) alarm { return alarm{world: w, do: do} }

func (a *alarm) ringBy(at time.Duration) {
	if !a.set || at < a.at {
		a.set, a.at = true, at
		a.world.agenda.add(at, a)
	}
}

func (a *alarm) cancel() { a.set = false }

func (a *alarm) run() {
	if a.set && a.at == a.world.now {
		a.set = false
		a.do()
	}
}
