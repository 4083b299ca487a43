package sim

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"
)

// Villages is a row of villages, in each of which every node hears every other,
// and ferries that travel up and down the row, evenly spread.
type Villages struct {
	Villages, Size, Ferries int
	Trip, Stay, Duration    time.Duration
}

// Generate numbers the villagers first and the ferries last.
func (v Villages) Generate() (*Scenario, error) {
	if v.Villages < 2 || v.Size < 1 || v.Ferries < 0 || v.Trip <= 0 || v.Stay <= 0 || v.Duration <= 0 {
		return nil, errors.New("there must be at least 2 villages of at least 1 node, " +
			"and the trip, the stay and the duration must be longer than zero")
	}
	villagers, size := float64(v.Villages)*float64(v.Size), float64(v.Size)
	stops := v.Duration.Seconds()/(v.Trip.Seconds()+v.Stay.Seconds()) + 2
	nodes := villagers + float64(v.Ferries)
	contacts := villagers*size + 2*stops*size*float64(v.Ferries)
	if nodes > MaxNodes || max(v.Duration, v.Trip, v.Stay) > MaxTime || contacts > MaxContacts {
		return nil, errTooLarge()
	}
	s := &Scenario{Nodes: v.Villages*v.Size + v.Ferries}
	meet := func(a, b int, from, to time.Duration) {
		up := Contact{At: max(from, 0), A: int32(a), B: int32(b), Up: true}
		down := Contact{At: min(to, v.Duration), A: int32(a), B: int32(b)}
		if up.At < down.At {
			s.Contacts = append(s.Contacts, up, down)
		}
	}
	for a := range v.Villages * v.Size {
		for b := a / v.Size * v.Size; b < a; b++ {
			meet(b, a, 0, v.Duration)
		}
	}
	leg, legs := v.Trip+v.Stay, 2*(v.Villages-1)
	for ferry := range v.Ferries {
		ahead := float64(legs) * float64(ferry) / float64(v.Ferries)
		stop := int(ahead)
		headStart := time.Duration((ahead - float64(stop)) * float64(leg)).Round(time.Second)
		for at := -headStart; at < v.Duration; at += leg {
			village := min(stop%legs, legs-stop%legs)
			for i := range v.Size {
				meet(village*v.Size+i, v.Villages*v.Size+ferry, at, at+v.Stay)
			}
			stop++
		}
	}
	slices.SortStableFunc(s.Contacts, func(a, b Contact) int { return cmp.Compare(a.At, b.At) })
	return s, nil
}

// Traffic is a workload of messages of one size, between nodes drawn at random.
type Traffic struct {
	Count int
	Size  int64
	// Topics is how many topics to publish to; with none, messages go to queues.
	Topics int
	// Subscribers is how many nodes subscribe to each topic.
	Subscribers int
	// Among, if above zero, keeps the traffic to that many of the first nodes.
	Among int
	// Over is the span of the scenario.
	Over time.Duration
	Seed uint64
}

// AddTo gives a scenario the workload. The first tenth of its time is left quiet
// for the nodes to learn in, and the last three tenths for messages to arrive in.
func (t Traffic) AddTo(s *Scenario) error {
	nodes := cmp.Or(t.Among, s.Nodes)
	switch {
	case nodes < 2:
		return errors.New("messages need at least 2 nodes")
	case t.Count < 1 || t.Size < 0 || t.Size > MaxSize:
		return errors.New("there must be at least 1 message, of at most 1 GiB")
	case t.Topics < 0 || t.Topics > 0 && (t.Subscribers < 1 || t.Subscribers > nodes):
		return fmt.Errorf("each topic is to have %d subscribers, and must have from 1 to %d; set --subscribers",
			t.Subscribers, nodes)
	case float64(t.Count)+float64(t.Topics)*float64(t.Subscribers) > MaxMessages:
		return errTooLarge()
	}
	random, span := rand.New(rand.NewPCG(t.Seed, 1)), float64(t.Over)
	topic := func(i int) string { return "t" + strconv.Itoa(i+1) }
	known := len(s.Subscriptions)
	for i := range t.Topics {
		for _, node := range random.Perm(nodes)[:t.Subscribers] {
			s.Subscriptions = append(s.Subscriptions, Subscription{Node: int32(node), Topic: topic(i)})
		}
	}
	s.Subscriptions = slices.Concat(s.Subscriptions[known:], s.Subscriptions[:known]) // In order of time.
	for range t.Count {
		at := time.Duration(span * (0.1 + float64(0.6*random.Float64()))).Round(time.Second)
		m := Message{At: at, From: int32(random.IntN(nodes)), Size: t.Size}
		if t.Topics > 0 {
			m.Topic = topic(random.IntN(t.Topics))
		} else {
			m.To = int32((int(m.From) + 1 + random.IntN(nodes-1)) % nodes)
		}
		s.Messages = append(s.Messages, m)
	}
	slices.SortStableFunc(s.Messages, func(a, b Message) int { return cmp.Compare(a.At, b.At) })
	return nil
}

// Waypoint is the random waypoint model: in a square, each node walks to a random
// place at about Speed, rests for up to twice Pause, and sets off again.
type Waypoint struct {
	Nodes           int
	Side, Range     float64 // metres
	Speed           float64 // metres per second
	Pause, Duration time.Duration
	Seed            uint64
}

type walker struct {
	x, y, toX, toY float64
	speed, rest    float64
}

// Generate samples positions often enough that a node moves a fifth of its range.
func (w Waypoint) Generate() (*Scenario, error) {
	measurable := w.Side > 0 && w.Range > 0 && w.Speed > 0 && !math.IsInf(w.Side+w.Range+w.Speed, 0)
	if w.Nodes < 2 || !measurable || w.Pause < 0 || w.Duration <= 0 {
		return nil, errors.New("there must be at least 2 nodes, " +
			"and the side, the range, the speed and the duration must be more than zero")
	}
	if w.Nodes > MaxNodes || w.Duration > MaxTime {
		return nil, errTooLarge()
	}
	random := rand.New(rand.NewPCG(w.Seed, 0))
	walkers := make([]walker, w.Nodes)
	for i := range walkers {
		walkers[i].x, walkers[i].y = w.Side*random.Float64(), w.Side*random.Float64()
		w.setOff(&walkers[i], random)
	}
	s := &Scenario{Nodes: w.Nodes}
	step := time.Duration(min(max(w.Range/w.Speed/5, 1), 60)) * time.Second
	order := make([]int32, w.Nodes)
	for i := range order {
		order[i] = int32(i)
	}
	var was, near []uint64
	for at := time.Duration(0); at < w.Duration; at += step {
		was, near = near, w.pairs(walkers, order, was[:0])
		s.change(at, was, near)
		if len(s.Contacts) > MaxContacts {
			return nil, errTooLarge()
		}
		for i := range walkers {
			w.move(&walkers[i], step.Seconds(), random)
		}
	}
	s.change(w.Duration, near, nil)
	return s, nil
}

func (w Waypoint) setOff(p *walker, random *rand.Rand) {
	p.toX, p.toY = w.Side*random.Float64(), w.Side*random.Float64()
	p.speed = w.Speed * (0.5 + random.Float64())
}

func (w Waypoint) move(p *walker, seconds float64, random *rand.Rand) {
	if p.rest > 0 {
		p.rest -= seconds
		return
	}
	dx, dy := p.toX-p.x, p.toY-p.y
	if part := p.speed * seconds / math.Hypot(dx, dy); part < 1 {
		p.x, p.y = p.x+part*dx, p.y+part*dy
		return
	}
	p.x, p.y = p.toX, p.toY
	p.rest = 2 * w.Pause.Seconds() * random.Float64()
	w.setOff(p, random)
}

// pairs lists the pairs in range, in order, by sweeping from west to east. A pair has the lower node in its
// upper 32 bits.
func (w Waypoint) pairs(walkers []walker, order []int32, pairs []uint64) []uint64 {
	slices.SortFunc(order, func(a, b int32) int { return cmp.Compare(walkers[a].x, walkers[b].x) })
	for i, a := range order {
		for _, b := range order[i+1:] {
			dx, dy := walkers[b].x-walkers[a].x, walkers[b].y-walkers[a].y
			if dx > w.Range {
				break
			}
			if dx*dx+dy*dy <= w.Range*w.Range {
				pairs = append(pairs, uint64(min(a, b))<<32|uint64(max(a, b)))
			}
		}
	}
	slices.Sort(pairs)
	return pairs
}

// change adds the events that turn one ordered list of pairs into another.
func (s *Scenario) change(at time.Duration, was, now []uint64) {
	for len(was)+len(now) > 0 {
		switch {
		case len(now) == 0 || len(was) > 0 && was[0] < now[0]:
			s.Contacts = append(s.Contacts, Contact{at, int32(was[0] >> 32), int32(was[0]), false})
			was = was[1:]
		case len(was) == 0 || now[0] < was[0]:
			s.Contacts = append(s.Contacts, Contact{at, int32(now[0] >> 32), int32(now[0]), true})
			now = now[1:]
		default:
			was, now = was[1:], now[1:]
		}
	}
}
