package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/controlapi"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/stomp"
)

const (
	// intakeBatch is how many messages wait in memory for the next write to the disk, and share it.
	intakeBatch = 128
	// lookAgain is how often a gateway looks for room, or for a node that it has not heard of.
	lookAgain = 250 * time.Millisecond
)

// intake is a provider's message that has been read, and is acknowledged once it is stored.
type intake struct {
	send       *broker.Send // nil if it is dropped
	ack        stomp.Frame
	identified bool
}

// importFrom takes a provider's messages until the link fails.
func (g *gateway) importFrom(ctx context.Context, l *link) error {
	ctx, fail := context.WithCancelCause(ctx)
	context.AfterFunc(ctx, l.close)
	read := make(chan intake, intakeBatch)
	go g.subscribe(ctx, l)
	go func() {
		defer close(read)
		fail(g.readMessages(ctx, l, read, fail))
	}()
	// This runs until the reader has stopped, so that whatever it prepared is discarded.
	for first := range read {
		batch := []intake{first}
		for range len(read) {
			batch = append(batch, <-read)
		}
		if err := g.store(ctx, l, batch); err != nil {
			fail(err)
		}
	}
	return context.Cause(ctx)
}

// subscribe leaves a mapping's messages with the provider for as long as the node that they are for is unknown.
func (g *gateway) subscribe(ctx context.Context, l *link) {
	for waiting, told := slices.Clone(g.inward), false; ; told = true {
		waiting = slices.DeleteFunc(waiting, func(r route) bool {
			err := g.relay.CanRoute(r.Local)
			if err == nil {
				_ = l.send(g.remoteSubscription(&r)) // the reader finds out too
			} else if !told {
				g.noteError(fmt.Errorf("%s waits: %w", r.Local, err))
			}
			return err == nil
		})
		if len(waiting) == 0 || !pause(ctx, lookAgain) {
			return
		}
	}
}

func (g *gateway) readMessages(ctx context.Context, l *link, read chan<- intake, fail func(error)) error {
	routes := map[string]*route{}
	for i := range g.inward {
		routes[g.inward[i].name()] = &g.inward[i]
	}
	var retry *time.Timer
	for ctx.Err() == nil {
		f, err := l.next()
		if err != nil {
			return err
		}
		if f.Command == stomp.Receipt {
			g.noteLink(inward, l.address, nil)
			select {
			case g.subscribed <- struct{}{}:
			default:
			}
		}
		r := routes[f.Get("subscription")]
		if f.Command != stomp.Message || r == nil {
			continue
		}
		in, err := g.prepare(r, f, l)
		// A message is not acknowledged, even to be dropped, unless all of it came.
		if _, broken := io.Copy(io.Discard, l.reader); broken != nil {
			if in.send != nil {
				in.send.Discard()
			}
			return broken
		}
		switch {
		case err == nil:
			read <- in
		case errors.Is(err, mesh.ErrTooLarge):
			g.noteRefusal(fmt.Errorf("a message on %.300s cannot come in: %w", f.Get("destination"), err), "it stays on the broker, unacknowledged; remove it there")
		case !errors.Is(err, buffer.ErrFull):
			return err
		case retry == nil:
			// A long body has nowhere to wait. The provider keeps it, and sends it again on the next connection.
			g.noteError(err)
			retry = time.AfterFunc(g.settings.RetryInterval, func() { fail(errStartAgain) })
			defer retry.Stop()
		}
	}
	return ctx.Err()
}

func (g *gateway) prepare(r *route, f stomp.Frame, l *link) (in intake, err error) {
	a := g.arrivalOf(r, f, l.now())
	in.ack = stomp.NewFrame(stomp.Ack, "id", f.Get("ack"))
	if l.reader.Version == stomp.V11 {
		in.ack = stomp.NewFrame(stomp.Ack, "subscription", f.Get("subscription"), stomp.MessageID, f.Get(stomp.MessageID))
	}
	if in.identified = a.id != ""; a.drop {
		return in, nil
	}
	var body io.Reader = l.reader
	if g.isJavaText(f) {
		body = fromJavaText(body)
	}
	if a.fault == nil {
		in.send, err = g.relay.Prepare(a.Outgoing, a.id, body)
		unroutable := r.replies && (errors.Is(err, mesh.ErrUnknownNode) || errors.Is(err, mesh.ErrAmbiguousNode))
		if !unroutable && !errors.Is(err, broker.ErrInvalid) && !errors.Is(err, broker.ErrUndeclared) {
			return in, err
		}
		a.fault = err // these come before any of the body is read
	}
	g.noteRefusal(fmt.Errorf("a message on %.300s cannot come in: %w", f.Get("destination"), a.fault), "it is in the dead-letter queue; `jims pull DLQ` takes it")
	a.deadLetter(f.Get("destination"), a.fault)
	in.send, err = g.relay.Prepare(a.Outgoing, a.id, body)
	return in, err
}

// store acknowledges a batch as it reaches the disk, and waits for room if it must.
func (g *gateway) store(ctx context.Context, l *link, batch []intake) error {
	var sends []*broker.Send
	for _, in := range batch {
		if in.send != nil {
			sends = append(sends, in.send)
			defer in.send.Discard()
		}
	}
	defer g.update(func(*controlapi.Gateway) { g.full = false })
	for ctx.Err() == nil {
		stored, err := g.relay.Import(ctx, sends)
		done := len(batch)
		if sends = sends[stored:]; len(sends) > 0 {
			done = slices.IndexFunc(batch, func(in intake) bool { return in.send == sends[0] })
		}
		if ackErr := g.acknowledge(l, batch[:done]); ackErr != nil || !errors.Is(err, buffer.ErrFull) {
			return errors.Join(err, ackErr)
		}
		batch = batch[done:]
		g.update(func(*controlapi.Gateway) { g.full = true })
		pause(ctx, lookAgain)
	}
	return ctx.Err()
}

func (g *gateway) acknowledge(l *link, batch []intake) error {
	var acks []stomp.Frame
	g.update(func(r *controlapi.Gateway) {
		for _, in := range batch {
			switch acks = append(acks, in.ack); {
			case in.send == nil:
			case in.send.Duplicate:
				r.Duplicates++
			case in.identified:
				r.Received++
			default:
				r.Received, r.Unidentified = r.Received+1, r.Unidentified+1
			}
		}
	})
	return l.send(acks...)
}
