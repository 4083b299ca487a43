package mesh

import (
	"fmt"
	"maps"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/format/stored"
)

// A node that knows of no subscriber but its own cannot tell whether it only talks to itself, or has yet to hear of the
// base. What its own subscriber has had may be evicted, or expire, as delivered, and it counts that. If another node turns
// out to want the topic, those messages were lost to it, and the user is told.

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

func (c *Core) loadUnheard() {
	var record stored.Unheard
	_, _ = record.UnmarshalMsg(c.store.TakeState(unheardRecord)[""]) // most stores have none
	c.unheard.topics = map[string]stored.UnheardTopic{}
	maps.Copy(c.unheard.topics, record.Topics)
}

// saveUnheard is called for each new topic, and otherwise with what routing has learned, to spare the card.
func (c *Core) saveUnheard() {
	encoded, _ := (&stored.Unheard{Topics: c.unheard.topics}).MarshalMsg(nil)
	c.store.PutState(unheardRecord, encoded)
	c.unheard.unsaved = false
}

// noteUnheard follows the end of a delivered topic message that was published here.
func (c *Core) noteUnheard(now time.Duration, e *buffer.Entry) {
	if e.Is(buffer.Transient) || len(c.receipts.about(e)) > 0 {
		return
	}
	tally, known := c.unheard.topics[e.Stream.Name]
	if !known && len(c.unheard.topics) >= maxUnheardTopics {
		return
	}
	c.unheard.topics[e.Stream.Name] = stored.UnheardTopic{Count: tally.Count + 1, At: int64(now)}
	c.unheard.unsaved = true
	if !known {
		c.saveUnheard()
	}
}

// reportUnheard follows another node's announcement.
func (c *Core) reportUnheard(node *listing) {
	now, before := c.store.Now(), len(c.unheard.topics)
	for name, tally := range c.unheard.topics {
		old := now-time.Duration(tally.At) >= health.IncidentLife
		wanted := node.interests.Wants(name)
		if old || wanted {
			delete(c.unheard.topics, name)
		}
		if old || !wanted {
			continue
		}
		c.options.Health.Tally(health.SubscriberTooLate, int(tally.Count), func(total uint64) string {
			return fmt.Sprintf("%s published here had gone before a node that wants them was heard of, since a subscriber on "+
				"this node had had them; the latest were on /topic/%s, which %s wants", units.Count(total, "message"), name, node.name)
		}, "let a new publisher meet its subscribers, or a carrier that has met them, before it is left; or send to a queue")
	}
	if len(c.unheard.topics) != before {
		c.saveUnheard()
	}
}
