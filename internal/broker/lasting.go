package broker

import (
	"time"

	"github.com/jims-mesh/jims/buffer"
)

// A node whose only subscriber is its own may let go of what that subscriber has read, but only if it is the one that
// the messages were meant for. A durable subscription is taken to be. A plain one may be a technician who has come
// to look, so it must first have lasted, or have read so much news that the buffer is full of it. News is what was
// published since it began.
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
	isNews := e.Arrived >= h.began
	lasting := !h.plain() || h.lasting || isNews && h.releasesNews
	b.store.MarkRead(e, lasting)
	switch {
	case lasting || h.onlooker:
	case isNews:
		h.newsRead = append(h.newsRead, e)
		h.newsBytes += e.Size()
	default:
		h.backlogRead = append(h.backlogRead, e)
	}
}

func (b *Broker) reviewLasting(now time.Duration, h *holder) {
	if !h.plain() || h.onlooker || h.lasting || now-h.began < lastingAfter {
		return
	}
	b.releaseNews(h)
	for _, e := range h.backlogRead {
		b.store.MarkRead(e, true)
	}
	h.lasting, h.backlogRead = true, nil
}

func (b *Broker) releaseNews(h *holder) {
	for _, e := range h.newsRead {
		b.store.MarkRead(e, true)
	}
	h.releasesNews, h.newsRead, h.newsBytes = true, nil, 0
}

// ReleaseRead lets go of the news that plain subscribers have read, if that is what fills the buffer.
func (b consumers) ReleaseRead() (released bool) {
	var newsRead int64
	for h := range b.subscriptions {
		newsRead += h.newsBytes
	}
	if float64(newsRead) < lastingShare*float64(b.store.Usage().Limit) {
		return false
	}
	for h := range b.subscriptions {
		if h.newsBytes > 0 {
			b.releaseNews(h)
		}
	}
	return true
}
