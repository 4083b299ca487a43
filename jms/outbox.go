package jms

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// State is how far a sent message has got.
type State string

const (
	// Queued is a message that has not left this node.
	Queued State = "queued"
	// Handed is one that a carrier has taken.
	Handed State = "handed"
	// Delivered is one that has reached its queue's node or, for a topic, every node that is known to subscribe.
	Delivered State = "delivered"
	// Expired is one whose lifetime ended with no word of its delivery.
	Expired State = "expired"
	// Cancelled is one that was withdrawn before it left.
	Cancelled State = "cancelled"
)

// Sent describes a message that this node sent. Size and Age are zero once the node no longer holds it.
type Sent struct {
	ID          string
	Destination Destination
	State       State
	Size        int64
	Age         time.Duration
}

func (c *Connection) checkSocket() error {
	if c.endpoint.network != "unix" {
		return refusal.New(refusal.Invalid,
			"the outbox and browsing need the daemon's unix socket, not %s", c.options.Address)
	}
	return nil
}

// control calls the daemon's control socket, and waits out a restart as the rest of the connection does.
func control[T any](
	ctx context.Context,
	c *Connection,
	call func(context.Context, *controlapi.Client) (T, error),
) (answer T, err error) {
	if err := c.checkSocket(); err != nil {
		return answer, err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.life, func() { cancel(context.Cause(c.life)) })()
	client := controlapi.NewClient(c.options.Address)
	for pause := firstRetry; ; pause = min(2*pause, longestRetry) {
		answer, err = call(ctx, client)
		restarting := errors.Is(err, ErrUnreachable) || errors.Is(err, &refusal.Error{Code: refusal.Unavailable})
		failedForGood := !restarting && ctx.Err() == nil
		if err == nil || failedForGood {
			return answer, err
		}
		if !sleep(ctx, pause) {
			return answer, context.Cause(ctx)
		}
	}
}

// Pending counts this node's messages that are queued or handed to carriers.
func (c *Connection) Pending(ctx context.Context) (int, error) {
	outbox, err := control(ctx, c, func(ctx context.Context, client *controlapi.Client) (controlapi.Outbox, error) {
		return client.Outbox(ctx, 0)
	})
	return outbox.Pending, err
}

// Outbox lists up to limit of the messages that this node sent: those pending, oldest first, and then the rest.
// The limit is at most 10,000.
func (c *Connection) Outbox(ctx context.Context, limit int) ([]Sent, error) {
	outbox, err := control(ctx, c, func(ctx context.Context, client *controlapi.Client) (controlapi.Outbox, error) {
		return client.Outbox(ctx, limit)
	})
	var list []Sent
	for _, m := range outbox.Messages {
		list = append(list, Sent{
			ID:          m.MessageID,
			Destination: Destination(m.Destination),
			State:       State(m.State),
			Size:        m.Size,
			Age:         m.Age.Duration(),
		})
	}
	return list, err
}

// State tells how far a message that this node sent has got.
func (c *Connection) State(ctx context.Context, id string) (State, error) { return c.state(ctx, id, 0) }

func (c *Connection) state(ctx context.Context, id string, wait time.Duration) (State, error) {
	sent, err := control(ctx, c, func(ctx context.Context, client *controlapi.Client) (controlapi.Sent, error) {
		return client.Sent(ctx, id, wait)
	})
	return State(sent.State), err
}

// Wait returns nil once a message is delivered, and [ErrUndelivered] if it expires or is cancelled.
func (c *Connection) Wait(ctx context.Context, id string) error {
	for {
		state, err := c.state(ctx, id, time.Minute)
		if err != nil || state == Delivered {
			return err
		}
		if controlapi.State(state).Final() {
			return fmt.Errorf("%w: %s is %s", ErrUndelivered, id, state)
		}
	}
}

// Cancel withdraws a message, with the rest of its transaction. It fails with [ErrTooLate] once the message has begun
// to leave the node, or is delivered here.
func (c *Connection) Cancel(ctx context.Context, id string) error {
	_, err := control(ctx, c, func(ctx context.Context, client *controlapi.Client) (controlapi.Sent, error) {
		return client.Cancel(ctx, id)
	})
	return err
}

// Browse returns up to limit of the messages in a queue on this node, without taking them.
// Each body is cut to its first 64 KiB, and the list ends once it has 4 MiB. The limit is at most 10,000.
func (c *Connection) Browse(ctx context.Context, queue Destination, selector string, limit int) ([]*Message, error) {
	browsed, err := control(ctx, c, func(ctx context.Context, client *controlapi.Client) ([]controlapi.Message, error) {
		return client.Browse(ctx, string(queue), selector, limit)
	})
	var messages []*Message
	for _, m := range browsed {
		var f stomp.Frame
		for name, value := range m.Headers {
			f.Add(name, value)
		}
		messages = append(messages, decodeMessage(f, m.Body))
	}
	return messages, err
}
