package broker

import (
	"time"

	"github.com/jims-mesh/jims/buffer"
)

// A node whose only subscriber is its own may let go of what that subscriber has read, but only if it is the one that
// the messages were meant for. A durable subscription is taken to be. A plain one may be a technician who has come
// to look, so it must first have lasted, or have read so much as it came that the buffer is full of it.
const (
	lastingAfter = 5 * time.Minute
	// lastingShare is under a half, since a buffer may have room for only one of its messages.
	lastingShare = 0.4
)

// noteRead records that a subscriber has accepted a message.
func (b *Broker) noteRead(h *holder, e *buffer.Entry) {
	if h.queue != "" || !e.Unserved() {
		return
	}
	lasting := !h.plain() || h.lasting
	b.store.MarkRead(e, lasting)
	if lasting {
		return
	}
	h.read = append(h.read, e)
	if e.Arrived >= h.began {
		h.newsRead += e.Size()
	}
}

func (b *Broker) reviewLasting(now time.Duration, h *holder) {
	if h.plain() && !h.lasting && now-h.began >= lastingAfter {
		b.makeLasting(h)
	}
}

func (b *Broker) makeLasting(h *holder) {
	for _, e := range h.read {
		b.store.MarkRead(e, true)
	}
	h.lasting, h.read, h.newsRead = true, nil, 0
}

// ReleaseRead takes the plain subscribers to be lasting if the node is short of room mainly for the news that they
// have read.
func (b consumers) ReleaseRead() (released bool) {
	var newsRead int64
	for h := range b.subscriptions {
		newsRead += h.newsRead
	}
	if float64(newsRead) < lastingShare*float64(b.store.Usage().Limit) {
		return false
	}
	for h := range b.subscriptions {
		if h.newsRead > 0 {
			b.makeLasting(h)
		}
	}
	return true
}
