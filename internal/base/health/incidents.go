package health

import (
	"fmt"
	"maps"
	"slices"
	"time"
)

const (
	// IncidentLife is how long a past event is shown after it last happened. It outlasts several weekly visits.
	IncidentLife = 30 * 24 * time.Hour
	// logTallyEvery keeps a steady trickle of losses from filling the log.
	logTallyEvery = time.Minute
)

// Incident is a problem that reports a past event. Nothing that the node does can end it, so it lasts until a person
// acknowledges it or IncidentLife has passed. The store keeps it across restarts.
type Incident struct {
	Code          Code
	Cause, Remedy string
	// Count is how many times it has happened, or to how many messages.
	Count uint64
	// At is when it last happened, on the node's own clock.
	At time.Duration
}

type incident struct {
	Incident
	unlogged bool
	quietTo  time.Duration // nothing more is logged before this
}

func (i *incident) problem() Problem {
	remedy := fmt.Sprintf("%s; `jims acknowledge %s` clears this warning", i.Remedy, i.Code)
	return Problem{Code: i.Code, Cause: i.Cause, Remedy: remedy, Past: true}
}

// Report records a past event of which each occurrence must reach the log.
func (b *Board) Report(code Code, cause, remedy string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.logIncidentLocked(b.countLocked(code, 1, func(uint64) string { return cause }, remedy))
}

// Tally records a past event that may happen to many messages. The cause is given the total so far. Advance logs it.
func (b *Board) Tally(code Code, count int, cause func(total uint64) string, remedy string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.countLocked(code, count, cause, remedy).unlogged = true
}

func (b *Board) countLocked(code Code, count int, cause func(total uint64) string, remedy string) *incident {
	i := b.incidents[code]
	if i == nil {
		i = &incident{Incident: Incident{Code: code}}
		b.incidents[code] = i
	}
	i.Count += uint64(count)
	i.Cause = cause(i.Count)
	i.Remedy = remedy
	i.At = b.now
	b.unsaved = true
	return i
}

func (b *Board) logIncidentLocked(i *incident) {
	b.log.Warn(i.Cause, "code", string(i.Code), "remedy", i.Remedy)
	i.unlogged = false
	i.quietTo = b.now + logTallyEvery
}

// Advance tells the board the time on the node's own clock. It logs what has been tallied, and ends old incidents.
func (b *Board) Advance(now time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.now = now
	for _, i := range b.incidents {
		if i.unlogged && now >= i.quietTo {
			b.logIncidentLocked(i)
		}
		if now-i.At >= IncidentLife {
			b.endLocked(i, "problem over")
		}
	}
}

// Acknowledge ends the incidents with the given codes, or all of them if none is given, and returns them.
func (b *Board) Acknowledge(codes ...Code) (ended []Problem) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, code := range slices.Sorted(maps.Keys(b.incidents)) {
		if len(codes) > 0 && !slices.Contains(codes, code) {
			continue
		}
		ended = append(ended, b.incidents[code].problem())
		b.endLocked(b.incidents[code], "problem acknowledged")
	}
	return ended
}

// Restore adds the incidents of earlier runs. Those of this run came before the node knew its time, and are dated now.
func (b *Board) Restore(now time.Duration, earlier []Incident) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.now = now
	for _, i := range b.incidents {
		i.At = now
	}
	for _, old := range earlier {
		if i := b.incidents[old.Code]; i != nil {
			i.Count += old.Count
		} else {
			b.incidents[old.Code] = &incident{Incident: old}
		}
	}
}

// Unsaved reports whether the incidents have changed since TakeUnsaved.
func (b *Board) Unsaved() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.unsaved
}

// TakeUnsaved returns all the incidents, for the caller to store, if any has changed since the last call.
func (b *Board) TakeUnsaved() (all []Incident, changed bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.unsaved {
		return nil, false
	}
	b.unsaved = false
	for _, i := range b.incidents {
		all = append(all, i.Incident)
	}
	return all, true
}

// Reword changes the cause of an incident that is still shown, without counting as a new occurrence.
func (b *Board) Reword(code Code, cause string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if i := b.incidents[code]; i != nil {
		i.Cause = cause
		b.unsaved = true
	}
}

// End ends an incident whose cause has been dealt with.
func (b *Board) End(code Code) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if i := b.incidents[code]; i != nil {
		b.endLocked(i, "problem over")
	}
}

func (b *Board) endLocked(i *incident, how string) {
	if i.unlogged {
		b.logIncidentLocked(i)
	}
	b.log.Info(how, "code", string(i.Code))
	delete(b.incidents, i.Code)
	b.unsaved = true
}
