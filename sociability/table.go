package sociability

import (
	"cmp"
	"slices"
	"time"
)

// Topics is the set of topics that a node has declared an interest in.
type Topics interface {
	Wants(topic string) bool
}

// Beacon is what the table needs from a beacon. Topics may be nil.
type Beacon struct {
	Node     uint64
	Sociable bool
	Score    float64
	Topics   Topics
}

// Entry is one row of the table.
type Entry struct {
	Beacon // the latest
	// Associability counts the node's sociable beacons in this refresh period
	// and the one before. It is -1 for a node that is not sociable.
	Associability int
	// Current is whether the node was heard within the last time unit.
	Current bool
	// Candidate marks a current node whose associability has reached [Config.MinAssociability].
	Candidate bool
	LastHeard time.Duration
}

type row struct {
	latest        Beacon
	heard         time.Duration
	count, before int // sociable beacons in this refresh period and the last
}

// Heard records a beacon and returns its sender's entry.
func (t *Tracker) Heard(now time.Duration, b Beacon) Entry {
	return t.HeardRun(now, now, 1, b)
}

// HeardRun records count identical beacons that came without a break between
// two times. It spares a simulator one call for each.
func (t *Tracker) HeardRun(from, now time.Duration, count int, b Beacon) Entry {
	r := t.table[b.Node]
	// A node is a new arrival unless it was heard in the time unit of from, or in the one before.
	arrived := r == nil || int64(r.heard/t.config.TimeUnit) < int64(from/t.config.TimeUnit)-1
	if r == nil {
		t.makeRoom()
		r = new(row)
		t.table[b.Node] = r
	}
	b.Score = finite(b.Score)
	r.latest = b
	r.heard = now
	t.advance(now)
	if arrived {
		t.history += 1 - t.config.HistoryWeight
	}
	if b.Sociable {
		r.count += count
	}
	t.sampleScore(b.Node, b.Score)
	return t.entry(now, r)
}

// Table returns every entry, the most associable first.
func (t *Tracker) Table(now time.Duration) []Entry {
	t.advance(now)
	entries := make([]Entry, 0, len(t.table))
	for _, r := range t.table {
		entries = append(entries, t.entry(now, r))
	}
	slices.SortFunc(entries, func(a, b Entry) int {
		return cmp.Or(cmp.Compare(b.Associability, a.Associability), cmp.Compare(a.Node, b.Node))
	})
	return entries
}

func (t *Tracker) entry(now time.Duration, r *row) Entry {
	e := Entry{Beacon: r.latest, Associability: -1, Current: now-r.heard <= t.config.TimeUnit, LastHeard: r.heard}
	if e.Sociable {
		e.Associability = r.count + r.before
	}
	e.Candidate = e.Current && e.Associability >= t.config.MinAssociability
	return e
}

// refresh starts a new period if one is due. The last period's counts are kept
// so that a steady neighbour does not stop being a candidate at each refresh.
func (t *Tracker) refresh(now time.Duration) {
	period := int64(now / t.config.Refresh)
	if period == t.period {
		return
	}
	for node, r := range t.table {
		if now-r.heard > max(t.config.Refresh, 2*t.config.TimeUnit) {
			delete(t.table, node)
		}
		if period > t.period+1 {
			r.count = 0
		}
		r.before = r.count
		r.count = 0
	}
	t.period = period
}

func (t *Tracker) makeRoom() {
	if len(t.table) < t.config.MaxEntries {
		return
	}
	var stalest *row
	for _, r := range t.table {
		if stalest == nil || r.stalerThan(stalest) {
			stalest = r
		}
	}
	delete(t.table, stalest.latest.Node)
}

// stalerThan breaks a tie by node, so that a simulation does not depend on the order of a map.
func (r *row) stalerThan(other *row) bool {
	if r.heard != other.heard {
		return r.heard < other.heard
	}
	return r.latest.Node < other.latest.Node
}
