package sim

import "time"

// event is a link finishing its job, or else a node listening to beacons.
type event struct {
	at    time.Duration
	order uint64
	link  *link
	node  *node
}

func (e *event) before(other *event) bool {
	return e.at < other.at || e.at == other.at && e.order < other.order
}

// agenda is a binary heap of events. It is not container/heap, which would
// allocate for each of many millions.
type agenda struct {
	events []event
	added  uint64
}

func (a *agenda) add(e event) {
	a.added++
	e.order = a.added
	a.events = append(a.events, e)
	for i := len(a.events) - 1; i > 0 && a.swapIfBefore(i, (i-1)/2); {
		i = (i - 1) / 2
	}
}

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
