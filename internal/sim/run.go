package sim

import (
	"context"
	"errors"
	"slices"
	"time"
)

// Options are the settings that every node shares.
type Options struct {
	Policy string
	TTL    time.Duration
	Buffer int64 // bytes
	Rate   int64 // bytes per second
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
	// PeakBufferBytes is the most that any node held.
	PeakBufferBytes int64 `json:"peak_buffer_bytes"`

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
	w := &world{workload: load, options: o, stopped: ctx.Err, end: s.End()}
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
	r.Policy, r.Wanted, r.PossibleTimes = o.Policy, load.wanted, possible(load)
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
	options   Options
	stopped   func() error
	end       time.Duration
	now       time.Duration
	nodes     []*node
	agenda    agenda
	published int // messages up to here have been published,
	expired   int // and up to here have expired
	steps     int
	latencies []time.Duration
	result    Result
}

func (w *world) advance(to time.Duration) bool {
	for {
		if w.steps++; w.steps%4096 == 0 {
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
		if e.link != nil {
			e.link.finish()
		} else if e.node.listenAt == e.at {
			e.node.listen()
		}
	}
}

func (w *world) setTime(now time.Duration) {
	w.now = now
	for ; w.expired < w.published && w.expiry(w.expired) < now; w.expired++ {
		for _, n := range w.nodes {
			n.expire(w.expired)
		}
	}
}

func (w *world) subscribe(index int) { w.nodes[w.Subscriptions[index].Node].subscribe(index) }

func (w *world) publish(id int) {
	w.published = id + 1
	w.nodes[w.Messages[id].From].publish(id)
}

func (w *world) contact(c Contact) {
	a, b := w.nodes[c.A], w.nodes[c.B]
	i := slices.IndexFunc(a.sides, func(s *side) bool { return s.peer == b })
	if c.Up && i < 0 {
		connect(a, b)
	} else if !c.Up && i >= 0 {
		a.sides[i].link.cut()
	}
}
