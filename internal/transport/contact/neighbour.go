package contact

import (
	"context"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// pullAfter gives a neighbour whose holdings have changed the first chance to call us. If it does not, we call it.
const pullAfter = time.Second

// sighted is a path on which a neighbour has been heard.
type sighted struct {
	Path
	key      identity.NetworkKey
	heard    time.Time
	interval time.Duration
}

func (p sighted) expires() time.Time {
	silence := time.Duration(missedBeacons * float64(p.interval))
	return p.heard.Add(max(silence, time.Second))
}

type neighbour struct {
	instance
	peer    *mesh.Peer
	paths   []sighted
	met     time.Time
	digests [wire.ShelfCount]uint64

	slot
	cancelDial   context.CancelFunc
	brief        bool // the latest dial was for a contact that should not linger
	attaching    int  // connections that have shaken hands, and have yet to occupy the slot
	cuts         int  // contacts in a row that were cut with nothing gained
	fruitless    int  // those of them that were not over at once
	listens      bool // its beacons have bulletins
	inStep       bool // its last contact ended well
	failures     int  // failed dials in a row
	failingSince time.Time
	dialled      time.Time
	lastError    error
	notBefore    time.Time
	relayAt      time.Time // when to relay to it, unless it has had the messages from others by then
	pullAt       time.Time // when to call it for what it may newly hold; zero if there is nothing
	totals       Totals
}

func (n *neighbour) busy() bool { return n.current != nil || n.cancelDial != nil || n.attaching > 0 }

func (n *neighbour) forgetPaths(gone func(sighted) bool) { n.paths = slices.DeleteFunc(n.paths, gone) }

// sight reports whether the neighbour is new on its path, or back after a silence.
func (n *neighbour) sight(s Sighting, now time.Time) (fresh bool) {
	latest := sighted{Path: s.Path, key: s.Key, heard: now, interval: min(s.Interval, maxInterval)}
	at := slices.IndexFunc(n.paths, func(p sighted) bool { return p.Via == s.Path.Via })
	moved := at >= 0 && n.paths[at].Address != s.Path.Address
	switch {
	case at >= 0:
		earlier := n.paths[at]
		missedOne := now.Sub(earlier.heard) > earlier.interval*3/2
		fresh = moved || missedOne
		n.paths[at] = latest
	case len(n.paths) < maxPaths:
		fresh = true
		n.paths = append(n.paths, latest)
	}
	if fresh {
		n.notBefore = time.Time{}
		if n.cancelDial != nil && moved {
			n.cancelDial()
		}
	}
	if c := n.current; c != nil {
		c.revive(moved && c.path.Via == s.Path.Via)
	}
	n.listens = n.listens || s.Bulletin != nil
	if s.Digests != n.digests && n.current == nil && n.pullAt.IsZero() {
		n.pullAt = now.Add(pullAfter)
	}
	n.digests = s.Digests
	return fresh
}

// slowness returns how many times longer than usual to wait on a link. Slow beacons are a sign of a slow link, and so
// is each failure, so that in the end any link that passes bytes is waited for.
func (n *neighbour) slowness() int {
	const mostByBeacons, mostDoublings = 10, 3
	times := 1
	for _, p := range n.paths {
		times = max(times, min(int(p.interval/time.Second), mostByBeacons))
	}
	return times << min(n.fruitless+n.failures/unreachableAfter, mostDoublings)
}

// isHeard reports whether its latest beacon came when it was due.
func (n *neighbour) isHeard(now time.Time) bool {
	return slices.ContainsFunc(n.paths, func(p sighted) bool { return now.Sub(p.heard) < 2*p.interval })
}

// path takes the paths in turn after failures, starting from the quickest kind.
func (n *neighbour) path() sighted {
	slices.SortStableFunc(n.paths, func(a, b sighted) int {
		return int((a.Transport.Timing().Connect - b.Transport.Timing().Connect).Milliseconds())
	})
	return n.paths[n.failures%len(n.paths)]
}
