// Package sim replays contacts between nodes in virtual time, through the daemon's own sociability, routing and
// eviction code. The same scenario and options always give the same result.
//
// What the daemon does around that code is modelled here, frame by frame:
//
//	link.go      who is in range, and whose turn it is on the radio
//	peer.go      what a node knows of a neighbour, and when it calls
//	exchange.go  one connection: its frames, its hellos and its end
//	offers.go    what is offered, and compared by sketch
//	give.go      what is lent and sent
//	take.go      what is asked for, stored and answered
//	store.go     a node's topic and queue messages
//	control.go   its receipts and announcements
//	envelope.go  a message's header and proof
//	sizes.go     the encoded size of everything
//
// A node's radio sends or receives one packet at a time. Every frame takes the radio's time at its encoded size;
// beacons do not. Every message is persistent and of the default priority. The tests in test/virtual replay traces
// through both this model and the daemon, and check that they agree.
package sim

import (
	"math"
	"time"
)

// Limits on a scenario, which keep a mistaken file from exhausting memory.
const (
	MaxNodes      = 20_000
	MaxMessages   = 200_000
	MaxContacts   = 50_000_000
	MaxTime       = 10 * 365 * 24 * time.Hour
	MaxSize       = 1 << 30
	maxDeliveries = 2_000_000
)

// never is later than any time in a scenario.
const never = time.Duration(math.MaxInt64)

// Scenario is who meets whom and who sends what. Nodes are numbered from 0, and
// each list is in order of time.
type Scenario struct {
	Nodes         int
	Contacts      []Contact
	Messages      []Message
	Subscriptions []Subscription
}

// Contact is a link between two nodes coming up or going down.
type Contact struct {
	At   time.Duration
	A, B int32
	Up   bool
}

// Message goes to a topic or, if Topic is empty, to a queue on the node To.
type Message struct {
	At       time.Duration
	From, To int32
	Topic    string
	Size     int64
}

// Subscription is a node's lasting interest in a topic, including what was
// published earlier and is still alive.
type Subscription struct {
	At    time.Duration
	Node  int32
	Topic string
}

// End is the time of the scenario's last event.
func (s *Scenario) End() (end time.Duration) {
	if n := len(s.Contacts); n > 0 {
		end = s.Contacts[n-1].At
	}
	if n := len(s.Messages); n > 0 {
		end = max(end, s.Messages[n-1].At)
	}
	if n := len(s.Subscriptions); n > 0 {
		end = max(end, s.Subscriptions[n-1].At)
	}
	return end
}

// player is whatever a scenario is replayed to.
type player interface {
	// advance moves to a time, and reports whether to go on.
	advance(to time.Duration) bool
	subscribe(index int)
	publish(index int)
	contact(c Contact)
}

// play replays events in order of time: at one instant, contacts change, then
// nodes subscribe, then they publish.
func (s *Scenario) play(p player) {
	var contact, subscription, message int
	for {
		contactAt := never
		if contact < len(s.Contacts) {
			contactAt = s.Contacts[contact].At
		}
		subscriptionAt := never
		if subscription < len(s.Subscriptions) {
			subscriptionAt = s.Subscriptions[subscription].At
		}
		messageAt := never
		if message < len(s.Messages) {
			messageAt = s.Messages[message].At
		}
		now := min(contactAt, subscriptionAt, messageAt)
		if now == never || !p.advance(now) {
			return
		}
		switch now {
		case contactAt:
			p.contact(s.Contacts[contact])
			contact++
		case subscriptionAt:
			p.subscribe(subscription)
			subscription++
		default:
			p.publish(message)
			message++
		}
	}
}
