package broker

import (
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh"
)

// A node whose only subscriber is its own may let go of what that subscriber has read, but only if it is the one that
// the messages were meant for. A durable subscription is taken to be. A plain one may be a technician who has come
// to look, so it must first have lasted, or have read so much news that the buffer is full of it. News is what was
// published since it began.
const (
	lastingAfter = 5 * time.Minute
	// lastingShare is the part of the buffer that read news must fill. It is under a half, since a buffer may have room
	// for only one message.
	lastingShare = 0.4
)

// noteRead records that a subscriber has accepted a message.
func (b *Broker) noteRead(n *mesh.Locked, bl *backlog, e *buffer.Entry) {
	if bl.queue != "" || !e.Unserved() {
		return
	}
	isNews := e.Arrived >= bl.began
	releasedAsNews := isNews && bl.releasesNews
	lasting := !bl.plain() || bl.lasting || releasedAsNews
	n.Store.MarkRead(e, lasting)
	switch {
	case lasting || bl.onlooker:
	case isNews:
		bl.newsRead = append(bl.newsRead, e)
		bl.newsBytes += e.Size()
	default:
		bl.olderRead = append(bl.olderRead, e)
	}
}

func (b *Broker) reviewLasting(n *mesh.Locked, now time.Duration, bl *backlog) {
	if !bl.plain() || bl.onlooker || bl.lasting || now-bl.began < lastingAfter {
		return
	}
	b.releaseNews(n, bl)
	for _, e := range bl.olderRead {
		n.Store.MarkRead(e, true)
	}
	bl.lasting = true
	bl.olderRead = nil
}

func (b *Broker) releaseNews(n *mesh.Locked, bl *backlog) {
	for _, e := range bl.newsRead {
		n.Store.MarkRead(e, true)
	}
	bl.releasesNews = true
	bl.newsRead = nil
	bl.newsBytes = 0
}

// ReleaseRead lets go of the news that plain subscribers have read, if that is what fills the buffer.
func (b consumers) ReleaseRead(n *mesh.Locked) (released bool) {
	var newsRead int64
	for bl := range b.subscriptions {
		newsRead += bl.newsBytes
	}
	if float64(newsRead) < lastingShare*float64(n.Store.Usage().Limit) {
		return false
	}
	for bl := range b.subscriptions {
		if bl.newsBytes > 0 {
			b.releaseNews(n, bl)
		}
	}
	return true
}
