package outbox

import (
	"fmt"
	"maps"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/format/stored"
	"github.com/jims-mesh/jims/internal/mesh/directory"
)

// A node that knows of no subscriber but its own cannot tell whether it only talks to itself, or has yet to hear of the
// others. Messages that its own subscriber has had may be evicted, or expire, as delivered, and it counts those. If
// another node turns out to want the topic, those messages were lost to it, and the user is told.

const (
	unheardRecord = "unheard"
	// Past maxUnheardTopics the rest are not counted. The report is then too low, but is still made.
	maxUnheardTopics = 256
)

// unheard counts, by topic, the persistent messages that went when only a subscriber on this node had had them.
type unheard struct {
	topics  map[string]stored.UnheardTopic
	unsaved bool
}

func (o *Outbox) loadUnheard() {
	var record stored.Unheard
	_, _ = record.UnmarshalMsg(o.options.Store.TakeState(unheardRecord)[""]) // most stores have none
	o.unheard.topics = map[string]stored.UnheardTopic{}
	maps.Copy(o.unheard.topics, record.Topics)
}

// Unsaved reports whether Save has anything to write. A new topic is saved at once. A count that has only risen waits,
// to spare the card.
func (o *Outbox) Unsaved() bool { return o.unheard.unsaved }

// Save makes the counts part of the next commit.
func (o *Outbox) Save() {
	encoded, _ := (&stored.Unheard{Topics: o.unheard.topics}).MarshalMsg(nil)
	o.options.Store.PutState(unheardRecord, encoded)
	o.unheard.unsaved = false
}

// noteUnheard follows the end of a delivered topic message that was published here.
func (o *Outbox) noteUnheard(e *buffer.Entry) {
	if e.Is(buffer.Transient) || o.options.Receipts.Reached(e) {
		return
	}
	tally, known := o.unheard.topics[e.Stream.Name]
	if !known && len(o.unheard.topics) >= maxUnheardTopics {
		return
	}
	o.unheard.topics[e.Stream.Name] = stored.UnheardTopic{Count: tally.Count + 1, At: int64(o.options.Store.Now())}
	o.unheard.unsaved = true
	if !known {
		o.Save()
	}
}

// HearAnnouncement tells the user what another node wants and has missed.
func (o *Outbox) HearAnnouncement(node *directory.Listing) {
	now := o.options.Store.Now()
	before := len(o.unheard.topics)
	for name, tally := range o.unheard.topics {
		switch {
		case now-time.Duration(tally.At) >= health.IncidentLife:
			delete(o.unheard.topics, name)
		case node.Interests.Wants(name):
			delete(o.unheard.topics, name)
			o.reportTooLate(int(tally.Count), name, node.Name)
		}
	}
	if len(o.unheard.topics) != before {
		o.Save()
	}
}

func (o *Outbox) reportTooLate(count int, topic, subscriber string) {
	const remedy = "let a new publisher meet its subscribers, or a carrier that has met them, before it is left; " +
		"or send to a queue"
	o.options.Health.Tally(health.SubscriberTooLate, count, func(total uint64) string {
		return fmt.Sprintf("%s published here had gone before a node that wants them was heard of, "+
			"since a subscriber on this node had had them; the latest were on /topic/%s, which %s wants",
			units.Count(total, "message"), topic, subscriber)
	}, remedy)
}
