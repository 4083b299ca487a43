package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/mesh/directory"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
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

// importFrom takes a provider's messages until the connection fails.
func (g *gateway) importFrom(ctx context.Context, c *connection) error {
	ctx, fail := context.WithCancelCause(ctx)
	context.AfterFunc(ctx, c.close)
	read := make(chan intake, intakeBatch)
	im := &importer{gateway: g, conn: c, fail: fail, read: read}
	go g.subscribe(ctx, c)
	go func() {
		defer close(read)
		fail(im.readMessages(ctx))
	}()
	// This runs until the reader has stopped, so that whatever it prepared is discarded.
	for first := range read {
		batch := []intake{first}
		for range len(read) {
			batch = append(batch, <-read)
		}
		if err := g.store(ctx, c, batch); err != nil {
			fail(err)
		}
		im.unstored.Add(-len(batch))
	}
	return context.Cause(ctx)
}

// subscribe leaves a mapping's messages with the provider for as long as the node that they are for is unknown.
func (g *gateway) subscribe(ctx context.Context, c *connection) {
	waiting := slices.Clone(g.inward)
	for told := false; ; told = true {
		waiting = slices.DeleteFunc(waiting, func(r route) bool {
			err := g.local.CanRoute(r.Local)
			if err == nil {
				_ = c.send(g.remoteSubscription(&r)) // the reader finds out too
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

// importer is one connection's reading.
type importer struct {
	*gateway
	conn *connection
	fail func(error)
	read chan intake
	// unstored counts what has been put in read, until it is acknowledged or given up.
	unstored sync.WaitGroup
	// retry ends the connection, once a long message has been passed over.
	retry *time.Timer
}

func (im *importer) readMessages(ctx context.Context) error {
	routes := map[string]*route{}
	for i := range im.inward {
		routes[im.inward[i].name()] = &im.inward[i]
	}
	defer func() {
		if im.retry != nil {
			im.retry.Stop()
		}
	}()
	for ctx.Err() == nil {
		f, err := im.conn.next()
		if err != nil {
			return err
		}
		if f.Command == stomp.Receipt {
			im.noteConnection(inward, im.conn.address, nil)
			wake.Up(im.subscribed)
		}
		r := routes[f.Get("subscription")]
		if f.Command == stomp.Message && r != nil {
			if err := im.readMessage(ctx, r, f); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

func (im *importer) readMessage(ctx context.Context, r *route, f stomp.Frame) error {
	// A long body waits for the messages before it, or it could take the room that they wait for.
	body := newSizedBody(f, im.conn.reader, im.set.options.BufferLimit, im.unstored.Wait)
	in, err := im.prepare(r, f, body)
	if errors.Is(err, buffer.ErrFull) && im.retry != nil {
		// Reading on would fetch the provider's whole window, only to drop it.
		im.noteFull(true)
		defer im.noteFull(false)
		<-ctx.Done()
		return nil
	}
	// A message is not acknowledged, even to be dropped, unless all of it came.
	if broken := body.discard(); broken != nil {
		if in.send != nil {
			in.send.Discard()
		}
		return broken
	}
	if errors.Is(err, buffer.ErrFull) {
		err = cmp.Or(body.check(), err)
	}
	switch {
	case err == nil:
		im.unstored.Add(1)
		im.read <- in
	case errors.Is(err, mesh.ErrTooLarge), errors.Is(err, stomp.ErrTooLarge):
		return im.turnAway(f, in.ack, err)
	case errors.Is(err, buffer.ErrFull):
		// A long body has nowhere to wait. The provider keeps it, and sends it again on the next connection.
		im.noteError(err)
		im.retry = time.AfterFunc(im.settings.RetryInterval, func() { im.fail(errStartAgain) })
	default:
		return err
	}
	return nil
}

// turnAway leaves with the provider a message that is too large. Only ActiveMQ is known to keep one after a NACK.
func (im *importer) turnAway(f, ack stomp.Frame, why error) error {
	why = fmt.Errorf("a message on %.300s cannot come in: %w", f.Get("destination"), why)
	if im.settings.Provider != config.ActiveMQ {
		im.noteRefusal(why,
			"it stays on the broker, and is fetched again at each connection; stop the node and remove it there")
		return nil
	}
	im.noteRefusal(why, "it is in the broker's dead-letter queue if it was persistent")
	ack.Command = stomp.Nack
	return im.conn.send(ack)
}

// timeFor returns the provider's time, by which a message's remaining life is reckoned. If ActiveMQ's clock could not
// be read, the message's own timestamp stands in: too long a life is better than one cut short by a wrong date here.
func (im *importer) timeFor(f stomp.Frame) time.Time {
	now, read := im.conn.clock.now()
	if read || im.settings.Provider != config.ActiveMQ {
		return now
	}
	sent, err := strconv.ParseInt(f.Get(stomp.Timestamp), 10, 64)
	if err != nil || sent <= 0 {
		return now
	}
	return time.UnixMilli(sent)
}

func (im *importer) prepare(r *route, f stomp.Frame, sized *sizedBody) (in intake, err error) {
	g := im.gateway
	c := im.conn
	a := g.arrivalOf(r, f, im.timeFor(f))
	in.ack = stomp.NewFrame(stomp.Ack, "id", f.Get("ack"))
	if c.reader.Version == stomp.V11 {
		in.ack = stomp.NewFrame(stomp.Ack,
			"subscription", f.Get("subscription"),
			stomp.MessageID, f.Get(stomp.MessageID))
	}
	if c.reader.Omitted != nil {
		return in, c.reader.Omitted
	}
	in.identified = a.id != ""
	if a.drop {
		return in, nil
	}
	if err := sized.check(); err != nil {
		return in, err
	}
	var body io.Reader = sized
	if g.isJavaText(f) {
		body = fromJavaText(body)
	}
	if a.fault == nil {
		in.send, err = g.local.Prepare(a.Outgoing, a.id, body)
		noSuchNode := errors.Is(err, directory.ErrUnknownNode) || errors.Is(err, directory.ErrAmbiguousNode)
		unroutable := r.replies && noSuchNode
		if !unroutable && !errors.Is(err, broker.ErrInvalid) && !errors.Is(err, broker.ErrUndeclared) {
			return in, err
		}
		a.fault = err // these come before any of the body is read
	}
	why := fmt.Errorf("a message on %.300s cannot come in: %w", f.Get("destination"), a.fault)
	g.noteRefusal(why, "it is in the dead-letter queue; `jims pull DLQ` takes it")
	a.deadLetter(f.Get("destination"), a.fault)
	in.send, err = g.local.Prepare(a.Outgoing, a.id, body)
	return in, err
}

// store acknowledges a batch as it reaches the disk, and waits for room if it must.
func (g *gateway) store(ctx context.Context, c *connection, batch []intake) error {
	var sends []*broker.Send
	for _, in := range batch {
		if in.send != nil {
			sends = append(sends, in.send)
			defer in.send.Discard()
		}
	}
	defer g.noteFull(false)
	for ctx.Err() == nil {
		stored, err := g.local.Import(ctx, sends)
		done := len(batch)
		sends = sends[stored:]
		if len(sends) > 0 {
			done = slices.IndexFunc(batch, func(in intake) bool { return in.send == sends[0] })
		}
		ackErr := g.acknowledge(c, batch[:done])
		if ackErr != nil || !errors.Is(err, buffer.ErrFull) {
			return errors.Join(err, ackErr)
		}
		batch = batch[done:]
		g.noteFull(true)
		pause(ctx, lookAgain)
	}
	return ctx.Err()
}

func (g *gateway) noteFull(full bool) { g.update(func(*controlapi.Gateway) { g.full = full }) }

func (g *gateway) acknowledge(c *connection, batch []intake) error {
	var acks []stomp.Frame
	g.update(func(r *controlapi.Gateway) {
		for _, in := range batch {
			acks = append(acks, in.ack)
			switch {
			case in.send == nil:
			case in.send.Duplicate:
				r.Duplicates++
			case in.identified:
				r.Received++
			default:
				r.Received++
				r.Unidentified++
			}
		}
	})
	return c.send(acks...)
}
