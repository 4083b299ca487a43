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
