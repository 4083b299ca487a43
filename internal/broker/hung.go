package broker

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/mesh"
)

// A plain subscription pins what it has yet to take. While the node has room that harms nobody. Once it has none,
// publishers wait for a subscriber that is behind, and one that has stopped is cut off.

const (
	// hungAfter is how long a subscriber may take nothing while the node is short of room.
	hungAfter = 5 * time.Second
	// Subscribers that together pin less than 1/hinderingShare of the buffer are not what the node is short of.
	hinderingShare = 16
	// A publisher that waits for subscribers tries again after pauses that double between these.
	shortestWait, longestWait = 2 * time.Millisecond, 250 * time.Millisecond
	// givesUpAfter lets the publisher try a few more times once a hung subscriber is due to be cut off.
	givesUpAfter = hungAfter + 4*longestWait
)

// pinned returns the messages that a plain subscription has yet to settle.
func (bl *backlog) pinned() (count int, bytes int64) {
	for _, e := range slices.AppendSeq(bl.entries(), maps.Keys(bl.out)) {
		if !e.Is(buffer.Gone) {
			count++
			bytes += e.Size()
		}
	}
	return count, bytes
}

// cutOffHung cuts off the hung subscriber that pins the most, if the hung ones are in the way. It reports whether that
// has freed room, or plain subscribers may yet do so. Those of one client are left out.
func (b *Broker) cutOffHung(n *mesh.Locked, now time.Duration, except *Client) (hope bool) {
	var worst *backlog
	var worstBytes, hungBytes, allBytes int64
	for bl := range b.subscriptions {
		if !bl.plain() || len(bl.consumers) == 0 {
			continue
		}
		if bl.belongsTo(except) {
			bl.lastProgress = now // its acknowledgements wait behind its sends
			continue
		}
		_, bytes := bl.pinned()
		allBytes += bytes
		if len(bl.out) == 0 || now-bl.lastProgress < hungAfter {
			continue
		}
		hungBytes += bytes
		if bytes > worstBytes {
			worst, worstBytes = bl, bytes
		}
	}
	hindering := n.Store.Usage().Limit / hinderingShare
	if hungBytes > hindering {
		b.cutOff(n, now, worst)
	}
	return allBytes > hindering
}

func (b *Broker) cutOff(n *mesh.Locked, now time.Duration, bl *backlog) {
	consumer := bl.consumers[0]
	client := consumer.client
	count, _ := bl.pinned()
	what := fmt.Sprintf("took nothing for %s while the buffer was full, and missed %s",
		units.FormatDuration(now-bl.lastProgress), units.Count(uint64(count), "message"))
	latest := fmt.Sprintf("the subscriber to /topic/%s (%s) %s", bl.pattern, client.describe(), what)
	b.core.Health().Tally(health.SubscriberCutOff, 1, func(total uint64) string {
		return fmt.Sprintf("%s had to be cut off; %s", units.Count(total, "hung subscriber"), latest)
	}, "restart its program; a durable subscription would keep its messages meanwhile")
	consumer.close(n, false)
	consumer.ended = fmt.Errorf("%w: the subscription to /topic/%s was cut off: it %s; read faster, or make it durable",
		ErrLimit, bl.pattern, what)
	if client.peer.HangUp != nil {
		client.peer.HangUp(consumer.ended)
	}
}

// patience is one publisher's wait for plain subscribers to catch up.
type patience struct {
	client         *Client
	since          time.Time
	pause          time.Duration
	triedAfterHope bool // it has had its one try with no subscriber left to wait for
}

// reset begins the wait afresh, once some of the sends have been stored.
func (p *patience) reset() { *p = patience{client: p.client} }

// wait reports whether it is worth trying again.
func (p *patience) wait(ctx context.Context) bool {
	b := p.client.broker
	if p.since.IsZero() {
		p.since = time.Now()
	}
	hope := mesh.Get(b.core, func(n *mesh.Locked) bool { return b.cutOffHung(n, n.Store.Now(), p.client) })
	if !hope && !p.triedAfterHope {
		p.triedAfterHope = true // they may have caught up since the refusal
		return true
	}
	if !hope || time.Since(p.since) > givesUpAfter {
		return false
	}
	p.pause = min(max(2*p.pause, shortestWait), longestWait)
	select {
	case <-time.After(p.pause):
		return true
	case <-ctx.Done():
		return false
	}
}
