package gateway

import (
	"errors"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// ActiveMQ's expiry times are absolute, and this node may have the wrong date. So each link has the broker stamp a
// message to a temporary queue. A full broker holds that back like any other, which must not stop the link: taking
// messages is what makes room.

// These name the frames about the clock, and their receipts.
const (
	clockQueue = "/temp-queue/clock"
	clockProbe = "clock"
	clockMark  = "clock-mark"
)

// providerClock is the time by a provider's clock, where that can be had.
type providerClock struct {
	own   func() time.Time
	asked time.Time
	stamp atomic.Int64 // Unix milliseconds; zero until it has come
	// settled is closed once the stamp has come, or is known never to.
	settled chan struct{}
}

func (c *providerClock) now() (now time.Time, read bool) {
	if stamp := c.stamp.Load(); stamp != 0 {
		return time.UnixMilli(stamp).Add(time.Since(c.asked)), true
	}
	return c.own(), false
}

func (c *providerClock) isSettled() bool {
	select {
	case <-c.settled:
		return true
	default:
		return false
	}
}

// hear reports whether a frame is about the clock, and takes any stamp from it.
func (c *providerClock) hear(f stomp.Frame) bool {
	if f.Command == stomp.Receipt {
		return f.Get("receipt-id") == clockProbe || f.Get("receipt-id") == clockMark
	}
	if f.Command != stomp.Message || f.Get("subscription") != clockProbe {
		return false
	}
	if !c.isSettled() {
		stamp, _ := strconv.ParseInt(f.Get(stomp.Timestamp), 10, 64)
		c.stamp.Store(stamp)
		close(c.settled)
	}
	return true
}

// askTime returns once the clock is settled, or the broker is seen to hold the question back.
func (l *link) askTime(way direction) error {
	err := l.probeClock()
	var refused *refusal
	if errors.As(err, &refused) && (way == inward || !refused.passes()) {
		close(l.clock.settled) // temporary queues are forbidden, or the broker is full and says so
		return nil
	}
	return err
}

func (l *link) probeClock() error {
	if err := l.send(stomp.NewFrame(stomp.Subscribe, "id", clockProbe, "destination", clockQueue, "receipt", clockProbe)); err != nil {
		return err
	}
	if _, err := l.read(); err != nil {
		return err
	}
	// A SEND that asks for a receipt waits for room aside, so the mark's receipt then overtakes its own.
	l.clock.asked = time.Now()
	err := l.send(stomp.NewFrame(stomp.Send, "destination", clockQueue, "receipt", clockProbe),
		stomp.NewFrame(stomp.Begin, "transaction", clockMark), stomp.NewFrame(stomp.Abort, "transaction", clockMark, "receipt", clockMark))
	for taken := false; err == nil && !l.clock.isSettled(); {
		var f stomp.Frame
		f, err = l.read()
		l.clock.hear(f)
		receipt := f.Get("receipt-id")
		if taken = taken || receipt == clockProbe; receipt == clockMark && !taken {
			break
		}
	}
	return err
}
