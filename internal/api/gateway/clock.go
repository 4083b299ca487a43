package gateway

import (
	"errors"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// ActiveMQ's expiry times are absolute, and this node may have the wrong date. So each connection learns the broker's
// time by sending a message to a temporary queue, and reading the timestamp that the broker puts on it. A full broker
// holds that message back like any other. The connection must then go on without it, because taking messages from the
// broker is what makes room.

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

// now returns the provider's time if that has been read, and otherwise the node's own.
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

// askTime returns once the clock is settled, or the broker is seen to hold the probe back.
func (c *connection) askTime(way direction) error {
	err := c.probeClock()
	var refused *refusal
	if !errors.As(err, &refused) {
		return err
	}
	if way == inward || !refused.isTemporary() {
		close(c.clock.settled) // temporary queues are forbidden, or the broker is full and says so
		return nil
	}
	return err
}

func (c *connection) probeClock() error {
	subscribe := stomp.NewFrame(stomp.Subscribe, "id", clockProbe, "destination", clockQueue, "receipt", clockProbe)
	if err := c.send(subscribe); err != nil {
		return err
	}
	if _, err := c.read(); err != nil {
		return err
	}
	// An empty transaction, the mark, follows the probe. A full broker sets the probe aside and goes on to the next
	// frames, so if the mark's receipt comes first, the probe is being held back.
	c.clock.asked = time.Now()
	err := c.send(
		stomp.NewFrame(stomp.Send, "destination", clockQueue, "receipt", clockProbe),
		stomp.NewFrame(stomp.Begin, "transaction", clockMark),
		stomp.NewFrame(stomp.Abort, "transaction", clockMark, "receipt", clockMark),
	)
	probeTaken := false
	for err == nil && !c.clock.isSettled() {
		var f stomp.Frame
		f, err = c.read()
		c.clock.hear(f)
		receipt := f.Get("receipt-id")
		if receipt == clockProbe {
			probeTaken = true
		}
		if receipt == clockMark && !probeTaken {
			break
		}
	}
	return err
}
