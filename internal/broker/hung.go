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
)

// A plain subscription pins what it has yet to take. While the node has room that harms nobody. Once it has none,
// publishers wait for a subscriber that is behind, and one that has stopped is cut off.

const (
	// hungAfter is how long a subscriber may take nothing while the node is short of room.
	hungAfter = 5 * time.Second
	// Subscribers that together pin less than this part of the buffer are not what the node is short of.
	hinderingShare = 16
	// A publisher that waits for subscribers tries again after pauses that double between these.
	shortestWait, longestWait = 2 * time.Millisecond, 250 * time.Millisecond
)

// pinned returns the messages that a plain subscription has yet to settle.
func (h *holder) pinned() (count int, bytes int64) {
	for _, e := range slices.AppendSeq(h.backlog(), maps.Keys(h.out)) {
		if !e.Is(buffer.Gone) {
			count++
			bytes += e.Size()
		}
	}
	return count, bytes
}

// cutOffHung cuts off the hung subscriber that pins the most, if the hung ones are in the way. It reports whether that
// has freed room, or plain subscribers may yet do so. Those of one client are left out.
func (b *Broker) cutOffHung(now time.Duration, except *Client) (hope bool) {
	var worst *holder
	var worstBytes, hungBytes, allBytes int64
	for h := range b.subscriptions {
		if !h.plain() || len(h.consumers) == 0 {
			continue
		}
		if h.belongsTo(except) {
			h.lastProgress = now // its acknowledgements wait behind its sends
			continue
		}
		_, bytes := h.pinned()
		allBytes += bytes
		if len(h.out) == 0 || now-h.lastProgress < hungAfter {
			continue
		}
		hungBytes += bytes
		if bytes > worstBytes {
			worst, worstBytes = h, bytes
		}
	}
	hindering := b.store.Usage().Limit / hinderingShare
	if hungBytes > hindering {
		b.cutOff(now, worst)
	}
	return allBytes > hindering
}

func (b *Broker) cutOff(now time.Duration, h *holder) {
	consumer := h.consumers[0]
	client := consumer.client
	count, _ := h.pinned()
	what := fmt.Sprintf("took nothing for %s while the buffer was full, and missed %s",
		units.FormatDuration(now-h.lastProgress), units.Count(uint64(count), "message"))
	latest := fmt.Sprintf("the subscriber to /topic/%s (%s) %s", h.pattern, client.describe(), what)
	b.core.Health().Tally(health.SubscriberCutOff, 1, func(total uint64) string {
		return fmt.Sprintf("%s had to be cut off; %s", units.Count(total, "hung subscriber"), latest)
	}, "restart its program; a durable subscription would keep its messages meanwhile")
	consumer.close(false)
	consumer.ended = fmt.Errorf("%w: the subscription to /topic/%s was cut off: it %s; read faster, or make it durable",
		ErrLimit, h.pattern, what)
	if client.peer.HangUp != nil {
		client.peer.HangUp(consumer.ended)
	}
}

// patience is one publisher's wait for plain subscribers to catch up.
type patience struct {
	client         *Client
	since          time.Time
	pause          time.Duration
	triedAfterHope bool
}

// reset follows progress.
func (p *patience) reset() { *p = patience{client: p.client} }

// wait reports whether it is worth trying again.
func (p *patience) wait(ctx context.Context) bool {
	b := p.client.broker
	if p.since.IsZero() {
		p.since = time.Now()
	}
	b.core.Lock()
	hope := b.cutOffHung(b.store.Now(), p.client)
	b.core.Unlock()
	if !hope && !p.triedAfterHope {
		p.triedAfterHope = true // they may have caught up since the refusal
		return true
	}
	if !hope || time.Since(p.since) > hungAfter+4*longestWait {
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
