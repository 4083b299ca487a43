package jms

import (
	"context"
	"maps"
	"slices"
	"strconv"

	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// outgoing is a frame with its body.
type outgoing struct {
	stomp.Frame
	body []byte
}

// request is frames that are written together, and confirmed by a receipt for the last.
type request struct {
	frames []outgoing
	// once marks a request whose purpose ends with its link. The others are repeated until confirmed.
	once bool
	// then, if set, runs as the request finishes, under the connection's lock.
	then func(err error)

	serial uint64
	done   chan struct{}
	reply  stomp.Frame
	err    error
}

func newRequest(frames ...outgoing) *request {
	return &request{frames: frames, done: make(chan struct{})}
}

func (r *request) receiptID() string { return strconv.FormatUint(r.serial, 10) }

func (r *request) finish(reply stomp.Frame, err error) {
	r.reply, r.err = reply, err
	if r.then != nil {
		r.then(err)
	}
	close(r.done)
}

func (r *request) wait(ctx context.Context) error {
	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func waitAll(ctx context.Context, requests []*request) error {
	for _, r := range requests {
		if err := r.wait(ctx); err != nil {
			return err
		}
	}
	return nil
}

// submit puts requests in line, next to each other, without waiting.
func (c *Connection) submit(requests ...*request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range requests {
		switch {
		case c.life.Err() != nil:
			r.finish(stomp.Frame{}, context.Cause(c.life))
		case r.once && !c.linked:
			r.finish(stomp.Frame{}, nil)
		default:
			c.enqueueLocked(r)
		}
	}
}

func (c *Connection) enqueueLocked(r *request) {
	c.unsent = append(c.unsent, r)
	wake.Up(c.wake)
}

// call submits a request and waits for it. If the caller gives up first, the request is withdrawn.
func (c *Connection) call(ctx context.Context, r *request) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	c.submit(r)
	return c.await(ctx, r)
}

func (c *Connection) await(ctx context.Context, r *request) error {
	if r.wait(ctx) == nil {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case <-r.done:
	default:
		c.unsent = slices.DeleteFunc(c.unsent, func(other *request) bool { return other == r })
		delete(c.awaited, r.receiptID())
		r.finish(stomp.Frame{}, ctx.Err())
	}
	return r.err
}

// takeUnsent hands the writer what is in line, as far as the allowance goes.
// Serials are given here, so they follow the order on the wire.
func (c *Connection) takeUnsent() []*request {
	c.mu.Lock()
	defer c.mu.Unlock()
	count := min(len(c.unsent), c.allowance-len(c.awaited))
	batch := slices.Clone(c.unsent[:count])
	clear(c.unsent[:count])
	c.unsent = c.unsent[count:]
	for _, r := range batch {
		c.serial++
		r.serial = c.serial
		c.awaited[r.receiptID()] = r
	}
	return batch
}

func (c *Connection) confirm(receiptID string, reply stomp.Frame, err error) (found bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.allowance = min(c.allowance+1, maxAwaited)
	if len(c.unsent) > 0 {
		wake.Up(c.wake)
	}
	r, found := c.awaited[receiptID]
	if found {
		delete(c.awaited, receiptID)
		r.finish(reply, err)
	}
	return found
}

// drain waits for the requests made so far to be answered.
func (c *Connection) drain(ctx context.Context) error {
	c.mu.Lock()
	open := slices.AppendSeq(slices.Clone(c.unsent), maps.Values(c.awaited))
	c.mu.Unlock()
	for _, r := range open {
		select {
		case <-r.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// awaitsAck reports whether an acknowledgement is unconfirmed, in a transaction or not.
func (c *Connection) awaitsAck() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	isAck := func(r *request) bool {
		return !r.once && slices.ContainsFunc(r.frames, func(f outgoing) bool { return f.Command == stomp.Ack })
	}
	return slices.ContainsFunc(c.unsent, isAck) || slices.ContainsFunc(slices.Collect(maps.Values(c.awaited)), isAck)
}
