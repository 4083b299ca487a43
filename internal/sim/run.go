package sim

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/routing"
)

// Options are the settings that every node shares.
type Options struct {
	Policy string
	TTL    time.Duration
	Buffer int64 // bytes
	Rate   int64 // bytes per second
	// BodiesOnly leaves each message's header and index out of what it takes of a buffer. A real node counts them, and
	// The ONE simulator does not.
	BodiesOnly bool
	// Progress, if set, is told now and then what fraction has been replayed.
	Progress func(done float64)
}

// Result is the outcome of one run.
type Result struct {
	Policy string `json:"policy"`
	// Wanted counts one delivery for each queue message and for each subscriber to a topic message.
	Wanted int `json:"wanted"`
	// Possible counts those with a time-respecting path within the TTL.
	Possible  int `json:"possible"`
	Delivered int `json:"delivered"`
	// Transfers counts whole messages sent over a link, the last hop included.
	Transfers      int     `json:"transfers"`
	ControlBytes   int64   `json:"control_bytes"`
	MedianLatencyS float64 `json:"median_latency_s"`
	// Rejected counts messages whose origin's buffer was full of its own.
	Rejected int `json:"rejected"`
	Evicted  int `json:"evicted"`
	// PeakBufferBytes is the most that any node held, counting bodies only.
	PeakBufferBytes int64 `json:"peak_buffer_bytes"`

	// Stored and Refused count the messages that a node took from a peer, and those that it asked for and then had no
	// room for, as a daemon counts them. A long message is refused before its body is sent.
	Stored, Refused int `json:"-"`
	// LinkBytes is all that links carried, and StoredBytes the bodies of the Stored messages.
	LinkBytes, StoredBytes int64 `json:"-"`
	// PeakUsage is PeakBufferBytes with all that a buffer counts against its limit.
	PeakUsage int64 `json:"-"`

	// DeliveryTimes and PossibleTimes are in ascending order.
	DeliveryTimes []time.Duration `json:"-"`
	PossibleTimes []time.Duration `json:"-"`
}

// Run replays a scenario under one policy.
func Run(ctx context.Context, s *Scenario, o Options) (Result, error) {
	switch {
	case o.TTL <= 0 || o.TTL > MaxTime:
		return Result{}, errors.New("the TTL must be longer than zero and at most ten years")
	case o.Buffer <= 0:
		return Result{}, errors.New("the buffer must be larger than zero")
	case o.Rate <= 0:
		return Result{}, errors.New("the rate must be more than zero")
	}
	load, err := newWorkload(s, o.TTL)
	if err != nil {
		return Result{}, err
	}
	samples, err := newSamples()
	if err != nil {
		return Result{}, err
	}
	w := &world{
		workload: load, options: o, samples: samples, stopped: ctx.Err, end: s.End(), links: make(map[[2]int32]*link),
	}
	for i := range s.Nodes {
		n, err := newNode(w, int32(i))
		if err != nil {
			return Result{}, err
		}
		w.nodes = append(w.nodes, n)
	}
	s.play(w)
	// Links that the trace leaves up stay up for the messages still alive.
	if last := len(s.Messages) - 1; last >= 0 {
		w.advance(max(w.end, load.expiry(last)))
	}
	if err := ctx.Err(); err != nil {
		return Result{}, err
	}

	r := w.result
	r.Policy, r.Wanted = o.Policy, load.wanted
	r.PossibleTimes = possible(load)
	r.Possible, r.Delivered = len(r.PossibleTimes), len(r.DeliveryTimes)
	if n := len(w.latencies); n > 0 {
		slices.Sort(w.latencies)
		r.MedianLatencyS = ((w.latencies[(n-1)/2] + w.latencies[n/2]) / 2).Round(time.Millisecond).Seconds()
	}
	return r, nil
}

// world is the state of a run.
type world struct {
	*workload
	options Options
	samples *samples
	sizer   sizer
	stopped func() error
	end     time.Duration

	now    time.Duration
	agenda agenda
	steps  int

	nodes []*node
	links map[[2]int32]*link // by their nodes, the lower first
	// envelopes has every message so far, by shelf and index. One that its origin rejected is nil.
	envelopes   [wire.ShelfCount][]*envelope
	expired     int    // the topic and queue messages below this index have expired
	streamCount int    // counts the streams of all nodes
	batches     int    // counts signatures
	turns       uint64 // counts the requests for a radio

	// These are used anew by each call that needs them.
	audience     routing.Audience
	subscribers  []uint64
	candidates   []candidate
	controlSpace bitset

	spares []*[2]exchange // from links that have ended

	latencies []time.Duration
	result    Result
}

// advance runs the events up to a time, and reports whether the run should go on.
func (w *world) advance(to time.Duration) bool {
	const stepsBetweenChecks = 4096
	for {
		w.steps++
		if w.steps%stepsBetweenChecks == 0 {
			if w.stopped() != nil {
				return false
			}
			if w.options.Progress != nil {
				w.options.Progress(min(float64(w.now)/float64(max(w.end, 1)), 1))
			}
		}
		e, due := w.agenda.takeDue(to)
		if !due {
			w.setTime(to)
			return true
		}
		w.setTime(e.at)
		e.do.run()
	}
}

func (w *world) after(wait time.Duration, do func()) { w.agenda.add(w.now+wait, call(do)) }

// setTime moves the clock, and expires topic and queue messages. They have one TTL, so they expire in order.
func (w *world) setTime(now time.Duration) {
	w.now = now
	published := w.envelopes[wire.Data]
	for ; w.expired < len(published) && w.expiry(w.expired) < now; w.expired++ {
		m := published[w.expired]
		if m == nil {
			continue
		}
		m.expired = true
		for _, n := range w.nodes {
			n.drop(m.index)
		}
	}
}

func (w *world) subscribe(index int) { w.nodes[w.Subscriptions[index].Node].subscribe(index) }

func (w *world) publish(id int) {
	w.envelopes[wire.Data] = append(w.envelopes[wire.Data], nil)
	w.nodes[w.Messages[id].From].publish(id)
}

func (w *world) contact(c Contact) {
	pair := [2]int32{min(c.A, c.B), max(c.A, c.B)}
	l := w.links[pair]
	switch {
	case c.Up && l == nil:
		w.links[pair] = newLink(w, pair)
	case c.Up && !l.inRange:
		l.restore()
	case !c.Up && l != nil && l.inRange:
		l.cut()
	}
}
