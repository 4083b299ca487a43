package virtual

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/sim"
	"github.com/jims-mesh/jims/internal/transport/contact"
)

const (
	// settleFor is how long a replay runs second by second after anything has happened, before it may skip time. It is
	// longer than the wait for a beacon and the call that may follow it.
	settleFor = 2500 * time.Millisecond
	// Within a contact, a skip is no longer than the time since a link last changed, nor than longestSkip. A
	// neighbour that went unheard for a minute would count as newly met, and make the node seem more sociable.
	longestSkip = 55 * time.Second
	// beaconWithin is the longest gap between a node's beacons.
	beaconWithin = 1100 * time.Millisecond
	// upkeepEvery is how often a node that is out of everyone's range is given a tick.
	upkeepEvery = time.Hour
)

// replay plays a simulator's scenario to real nodes.
type replay struct {
	*air
	options  sim.Options
	radios   *radios
	stations []*station
	sent     map[message.ID]sim.Message

	began   time.Time
	skipped time.Duration
	// changed is when a link last came or went, and upkept when every node last had a tick, in the scenario's time.
	changed, upkept time.Duration
	lastEvent       time.Time
}

// station is a node whose ticks and beacons stop while it has nobody to hear, since they would take most of a
// replay's time. It is also the node's transport.
type station struct {
	*run
	radios *radios
	links  atomic.Int32 // counts the nodes in its range
	// These start its two loops.
	ticking, beaconing chan struct{}

	eventsRead uint64
	bodyBytes  int64 // of the messages that it has received
}

// outcome is what a scenario came to, on real nodes or in the simulator.
type outcome struct {
	delivered int
	// transfers counts the topic and queue messages that a node received and stored.
	transfers int
	// refused counts those that it asked for, and then had no room for.
	refused int
	// controlBytes is all that links carried beside the bodies of the stored messages.
	controlBytes int64
	// fullest is the most that a buffer counted against its limit: in the simulator ever, and on real nodes at the end.
	fullest int64
}

// simulate runs a scenario in the simulator.
func simulate(t *testing.T, s *sim.Scenario, options sim.Options) outcome {
	result := must(sim.Run(t.Context(), s, options))
	return outcome{
		delivered: result.Delivered, transfers: result.Stored, refused: result.Refused,
		controlBytes: result.LinkBytes - result.StoredBytes, fullest: result.PeakUsage,
	}
}

// replayOnDaemons runs a scenario on real nodes.
func replayOnDaemons(t *testing.T, s *sim.Scenario, options sim.Options) (result outcome) {
	inVirtualTime(t, func(a *air) {
		r := &replay{
			air: a, options: options, radios: newRadios(options.Rate), sent: map[message.ID]sim.Message{},
			began: time.Now(),
		}
		for i := range int32(s.Nodes) {
			r.stations = append(r.stations, r.addStation(i))
		}
		for _, step := range r.timetable(s) {
			r.advance(step.at)
			step.do()
			r.lastEvent = time.Now()
		}
		r.advance(s.End() + time.Minute)
		result = r.outcome()
	})
	return result
}

type replayStep struct {
	at time.Duration
	do func()
}

// timetable has the simulator's order: at one instant links change, then nodes subscribe, then they publish.
func (r *replay) timetable(s *sim.Scenario) (steps []replayStep) {
	for _, c := range s.Contacts {
		steps = append(steps, replayStep{c.At, func() { r.setLink(c) }})
	}
	for _, each := range s.Subscriptions {
		steps = append(steps, replayStep{each.At, func() { r.nodes[each.Node].subscribe("/topic/" + each.Topic) }})
	}
	for _, m := range s.Messages {
		steps = append(steps, replayStep{m.At, func() { r.publish(m) }})
	}
	slices.SortStableFunc(steps, func(a, b replayStep) int { return cmp.Compare(a.at, b.at) })
	return steps
}

func (r *replay) addStation(index int32) *station {
	n := r.add(sim.NodeName(index), policy(r.options.Policy), limit(r.options.Buffer), func(n *node) {
		n.defaultTTL = r.options.TTL
		// The simulator charges for that form of the exchange, which any two nodes can fall back on.
		n.firstRelease = true
		n.started = func() { n.current.cancel() } // so that the node's own loops do not begin
	})
	s := &station{run: n.current, radios: r.radios}
	s.ticking, s.beaconing = make(chan struct{}, 1), make(chan struct{}, 1)
	s.ctx, s.cancel = context.WithCancel(context.Background())
	r.radios.stations[n.name] = s
	n.subscribe("/queue/" + sim.QueueName)
	s.spawn(func() { _ = s.contacts.Run(s.ctx) })
	s.spawn(s.tickWhileActive)
	s.spawn(s.beaconWhileActive)
	return s
}

// tickWhileActive is the core's own loop, for as long as the node has neighbours.
func (s *station) tickWhileActive() {
	for s.pause(s.ticking, nil) {
		// Its ticks have been going all along, so the next may come at any moment.
		for wait := rand.N(time.Second); s.active() && s.pause(nil, time.After(wait)); wait = time.Second {
			s.core.Tick()
		}
	}
}

// beaconWhileActive is the same for its beacons, which keep their own time.
func (s *station) beaconWhileActive() {
	for s.pause(s.beaconing, nil) {
		wait := rand.N(time.Second)
		for s.active() && s.pause(s.prompt, time.After(wait)) {
			time.Sleep(time.Millisecond)
			s.sendBeacon()
			wait = 900*time.Millisecond + rand.N(200*time.Millisecond)
		}
	}
}

// pause waits for either channel, and reports false if the node has stopped instead.
func (s *station) pause(signal <-chan struct{}, timer <-chan time.Time) bool {
	select {
	case <-signal:
	case <-timer:
	case <-s.ctx.Done():
		return false
	}
	return true
}

func (s *station) active() bool { return s.links.Load() > 0 || s.neighbourCount() > 0 }

func (s *station) neighbourCount() int {
	neighbours, _ := s.contacts.Neighbours()
	return len(neighbours)
}

func (s *station) sendBeacon() {
	standing, digests := s.core.Advert()
	for _, listener := range s.node.air.listeners(s.run) {
		to := s.radios.stations[listener.node.name]
		sighting := contact.Sighting{
			Node: s.core.ID(), Epoch: s.core.Instance(), Path: to.pathTo(s), Key: s.node.air.key,
			Interval: time.Second, Standing: standing, Digests: digests,
		}
		if to.contacts.Heard(sighting) {
			wake.Up(to.prompt)
		}
	}
}

func (r *replay) setLink(c sim.Contact) {
	a, b := r.stations[c.A], r.stations[c.B]
	if r.hears(a.run, b.run) == c.Up {
		return
	}
	r.set(c.Up, a.node, b.node)
	r.changed = c.At
	for _, s := range []*station{a, b} {
		if !c.Up {
			s.links.Add(-1)
			continue
		}
		s.core.Tick()
		s.links.Add(1)
		wake.Up(s.ticking)
		wake.Up(s.beaconing)
	}
}

func (r *replay) publish(m sim.Message) {
	out := to("/topic/" + m.Topic)
	if m.Topic == "" {
		out = to("/queue/" + sim.QueueName + "@" + r.nodes[m.To].id())
	}
	out.TTL = r.options.TTL
	r.stations[m.From].core.Tick()
	body := strings.Repeat("x", int(m.Size))
	// A full buffer may refuse it, as a simulated one may.
	ids, _ := r.nodes[m.From].trySend(broker.Batch{}, []broker.Outgoing{out}, []string{body})
	for _, id := range ids {
		r.sent[id] = m
	}
}

// now is the time in the scenario.
func (r *replay) now() time.Duration { return time.Since(r.began) + r.skipped }

// advance moves to a time in the scenario. It skips what it can, and lives through the rest.
func (r *replay) advance(to time.Duration) {
	const glance = 500 * time.Millisecond
	for r.now() < to {
		left := to - r.now()
		quiet, linked := r.quiet()
		switch {
		case !quiet || left <= settleFor:
			time.Sleep(min(left, glance))
		case linked:
			r.skip(min(left-settleFor, r.now()-r.changed, longestSkip))
			time.Sleep(beaconWithin)
		default:
			r.skip(min(left, upkeepEvery))
		}
	}
}

// quiet reports whether nothing has happened lately, every node knows just who is in its range, and no connection is
// open. It also reports whether any nodes are in range of each other.
func (r *replay) quiet() (quiet, linked bool) {
	if time.Since(r.lastEvent) < settleFor || r.radios.silentFor() < settleFor {
		return false, false
	}
	for _, s := range r.stations {
		neighbours, _ := s.contacts.Neighbours()
		connected := slices.ContainsFunc(neighbours, func(n contact.Neighbour) bool { return n.Connected })
		if connected || len(neighbours) != int(s.links.Load()) {
			return false, false
		}
		linked = linked || len(neighbours) > 0
	}
	return true, linked
}

// skip passes idle time at once.
func (r *replay) skip(d time.Duration) {
	r.skipped += d
	upkeep := r.now()-r.upkept >= upkeepEvery
	if upkeep {
		r.upkept = r.now()
	}
	for _, s := range r.stations {
		s.node.clock.Sleep(d)
	}
	for _, s := range r.stations {
		if upkeep && s.links.Load() == 0 {
			s.core.Tick()
		}
		r.readEvents(s)
	}
}

// readEvents adds up the bodies that a node has received, before its log forgets them.
func (r *replay) readEvents(s *station) {
	log := s.core.Events()
	if log.Latest() == s.eventsRead {
		return
	}
	for _, e := range must(log.After(s.ctx, s.eventsRead)) {
		if e.Number != s.eventsRead+1 {
			r.t.Errorf("%s forgot events before they were read", s.node.name)
		}
		s.eventsRead = e.Number
		for seq := e.Seqs.First; e.Kind == events.Received && seq <= e.Seqs.Last; seq++ {
			s.bodyBytes += r.sent[message.ID{Stream: e.Stream, Seq: seq}].Size
		}
	}
}

func (r *replay) outcome() outcome {
	result := outcome{controlBytes: r.radios.bytesCarried()}
	for i, s := range r.stations {
		r.readEvents(s)
		result.controlBytes -= s.bodyBytes
		status := s.core.Status()
		result.transfers += int(status.Counters.Received)
		result.refused += int(status.Counters.Refused)
		result.fullest = max(result.fullest, status.Usage.Bytes)
		for _, d := range s.node.deliveries() {
			// The simulator does not count a topic's subscriber on the origin.
			if m := r.sent[d.id]; m.Topic == "" || int(m.From) != i {
				result.delivered++
			}
		}
	}
	return result
}
