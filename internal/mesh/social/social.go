// Package social keeps what a node has learnt from meeting others: how sociable it is, when it last heard each
// neighbour, and how long it goes between contacts. It saves that, and what the routing policy has learnt, across
// restarts.
package social

import (
	"log/slog"
	"math"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/cache"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/sociability"
)

// maxMeetings bounds the nodes whose last meeting is remembered.
const maxMeetings = 4096

// Options are the parts of the node that a history uses.
type Options struct {
	Store   *buffer.Store
	Policy  routing.Policy
	Tracker *sociability.Tracker
	Log     *slog.Logger
	// LowCharge is the charge, from 0 to 1, below which the battery is low.
	LowCharge float64
}

// History is one node's meetings.
type History struct {
	options  Options
	battery  float64
	status   sociability.Status
	series   events.Series
	meetings *cache.LRU[uint64, Meeting]
	absence  absence
	saved    saved
}

// Meeting is what a neighbour said when it was last heard.
type Meeting struct {
	At       time.Duration
	Sociable bool
	Score    float64
}

// New returns a history with no meetings. Restore comes next.
func New(options Options, battery float64) *History {
	return &History{options: options, battery: battery, meetings: cache.New[uint64, Meeting](maxMeetings)}
}

// SetBattery records the charge, from 0 to 1.
func (h *History) SetBattery(charge float64) { h.battery = charge }

// Tick works out how sociable the node is now, and tells the policy.
func (h *History) Tick(now time.Duration) {
	usage := h.options.Store.Usage()
	free := max(0, 1-float64(usage.Bytes)/float64(usage.Limit))
	h.status = h.options.Tracker.Status(now, sociability.Resources{FreeBuffer: free, Battery: h.battery})
	h.options.Policy.Tick(now, routing.Self{LowBattery: h.battery < h.options.LowCharge})
	h.series.Add(events.Sample{At: now, Score: h.status.Score, Threshold: h.status.Threshold})
}

// Status returns how sociable the node was at the last tick.
func (h *History) Status() sociability.Status { return h.status }

// Series returns its sociability over this run.
func (h *History) Series() []events.Sample { return h.series.Samples() }

// MetNewcomer is told that a neighbour has come into range.
func (h *History) MetNewcomer() { h.saved.newcomersSince = true }

// InContact is told that some peer has been heard, on any link.
func (h *History) InContact(now time.Duration) { h.absence.met(now) }

// Heard records a neighbour that has been there from one time until now. It returns it as the policy is told of it.
func (h *History) Heard(since, now time.Duration, node uint64, standing wire.Standing) routing.Neighbour {
	score := float64(standing.Score)
	plausible := score >= 0 && score < math.MaxFloat32 // which NaN is not
	if !plausible {
		score = 0
	}
	topics := topic.Filter(standing.Topics)
	beacon := sociability.Beacon{Node: node, Sociable: standing.Sociable, Score: score, Topics: topics}
	entry := h.options.Tracker.HeardRun(since, now, 1, beacon)
	h.meetings.Add(node, Meeting{At: now, Sociable: standing.Sociable, Score: score})
	return routing.Neighbour{Node: node, Candidate: entry.Candidate, Hint: standing.Hint}
}

// LastMeeting returns what a node last said in this run.
func (h *History) LastMeeting(node uint64) (meeting Meeting, met bool) { return h.meetings.Peek(node) }

// AdviseOnTTL compares a TTL with the time between contacts.
func (h *History) AdviseOnTTL(now, ttl time.Duration) string { return h.absence.advice(now, ttl) }
