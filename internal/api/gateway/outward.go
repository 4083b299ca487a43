package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

const (
	// strikesOut is how many connections in a row must refuse a shipment, since one may merely have been closing.
	strikesOut = 2
	// answersAhead is room for the receipts of the largest transaction, which come while it is still being written.
	answersAhead = 2048
	// explanationTimeout is how long to wait, after a write has failed, for the provider's ERROR.
	explanationTimeout = time.Second
)

// shipment is a session, or one message.
type shipment struct {
	messages []broker.Taken
	// tried is set once the provider may have it.
	tried bool
	// suspect is set once it was in a batch that was refused or held back. It then goes alone.
	suspect bool
	// persistent is set if any of its messages is.
	persistent bool
	strikes    int
	done       bool
}

func newShipment(messages []broker.Taken) *shipment {
	redelivered := slices.ContainsFunc(messages, func(p broker.Taken) bool { return p.Redelivered })
	return &shipment{messages: messages, tried: redelivered}
}

// exporter sends a gateway's messages. What it has taken stays with it from one connection to the next.
type exporter struct {
	*gateway
	pending []*shipment
	started bool
}

// answer is a RECEIPT, or why no more will come.
type answer struct {
	receipt string
	err     error
}

// dispatch is one connection's sending.
type dispatch struct {
	*exporter
	conn    *connection
	answers chan answer
	awaited map[string]*shipment // by receipt; nil for a frame that is not a SEND
	serial  int
	// uncommitted is set while ending the connection would undo all that the provider has been sent.
	uncommitted atomic.Bool
	held        bool // problemHeld has been raised; only watch uses it
}

func (e *exporter) serve(ctx context.Context, c *connection) error {
	d := &dispatch{exporter: e, conn: c, answers: make(chan answer, answersAhead), awaited: map[string]*shipment{}}
	alive, lost := context.WithCancelCause(ctx)
	defer lost(nil)
	e.noteConnection(outward, c.address, nil)
	go func() { lost(d.readAnswers()) }()
	// A reply that comes by a topic would be lost if it came before the very first subscription.
	if !e.started && e.settings.Provider != config.ActiveMQ {
		select {
		case <-e.subscribed:
		case <-time.After(connectTimeout):
		case <-alive.Done():
			return context.Cause(alive)
		}
	}
	e.started = true
	for {
		if len(e.pending) == 0 {
			groups, err := e.local.Take(alive)
			if err != nil {
				return context.Cause(alive)
			}
			for _, group := range groups {
				e.pending = append(e.pending, newShipment(group))
			}
		}
		batch := e.nextBatch()
		stopWatching := d.watch(batch, func(why error) {
			lost(why)
			c.close()
		})
		err := d.ship(ctx, batch)
		stopWatching()
		var refused *refusal
		cause := context.Cause(alive)
		switch {
		case errors.As(err, &refused) && !refused.isTemporary():
			err = e.blame(ctx, batch, refused)
		case errors.Is(cause, errBatchHeld):
			err = divide(batch)
		case err != nil:
			err = cmp.Or(cause, err)
		}
		e.pending = slices.DeleteFunc(e.pending, func(s *shipment) bool { return s.done })
		if err != nil {
			return err
		}
	}
}

// nextBatch returns what shares the next transaction, and so one sync of the provider's disk.
func (e *exporter) nextBatch() []*shipment {
	alone := func(s *shipment) bool {
		// A provider that detects duplicates may answer one by dropping its whole transaction.
		mayBeDuplicate := s.tried && e.settings.DuplicateHeader != ""
		return len(s.messages) > 1 || s.suspect || mayBeDuplicate
	}
	end := slices.IndexFunc(e.pending, alone)
	if end >= 0 {
		return e.pending[:max(end, 1)]
	}
	return e.pending
}

// blame narrows a refusal down to one shipment. Each step takes a new connection, since an ERROR ends one.
func (e *exporter) blame(ctx context.Context, batch []*shipment, refused *refusal) error {
	s := batch[0]
	if len(batch) == 1 && !s.done {
		s.strikes++
		noSecondTry := s.tried && !s.persistent
		if s.strikes == strikesOut || noSecondTry {
			e.reject(ctx, s, refused)
		}
	}
	return divide(batch)
}

// divide has a batch's shipments go one by one, on a new connection.
func divide(batch []*shipment) error {
	for _, s := range batch {
		s.suspect = true
	}
	return errStartAgain
}

func (e *exporter) reject(ctx context.Context, s *shipment, why error) {
	s.done = true
	const remedy = "it is in the dead-letter queue if it was persistent; `jims pull DLQ` takes it"
	e.noteRefusal(fmt.Errorf("a message cannot go out: %w", why), remedy)
	e.update(func(r *controlapi.Gateway) { r.Refused += uint64(len(s.messages)) })
	e.local.Settle(ctx, s.messages, broker.Reject)
}

func (d *dispatch) readAnswers() error {
	defer close(d.answers)
	defer d.conn.close() // which frees a write that is stuck on a dead connection
	for {
		f, err := d.conn.next()
		if err == nil && f.Command != stomp.Receipt {
			continue
		}
		select {
		case d.answers <- answer{f.Get("receipt-id"), err}:
		case <-d.conn.closed:
		}
		if err != nil {
			return err
		}
	}
}

// ship sends a batch, and settles what the provider confirms.
func (d *dispatch) ship(ctx context.Context, batch []*shipment) error {
	// With an expiry time by a wrong clock, the provider might confirm a message and then drop it as expired.
	select {
	case <-d.conn.clock.settled:
	case <-d.conn.closed:
		return d.explain(net.ErrClosed)
	}
	transaction := ""
	if len(batch) > 1 || len(batch[0].messages) > 1 {
		transaction = "t" + strconv.Itoa(d.serial)
		d.uncommitted.Store(true)
		_ = d.conn.write(stomp.NewFrame(stomp.Begin, "transaction", transaction), nil) // a failure shows at the flush
	}
	var written []*shipment
	for _, s := range batch {
		frames, err := d.framesOf(ctx, s)
		if errors.Is(err, buffer.ErrUnreadable) {
			return err // the next connection tries it again
		}
		if err != nil {
			d.reject(ctx, s, err)
			continue
		}
		s.tried = s.tried || transaction == ""
		if err := d.write(s, frames, transaction); err != nil {
			return err
		}
		written = append(written, s)
	}
	// RabbitMQ takes a transaction's messages one by one after the COMMIT, and only then sends their receipts.
	confirmsLate := d.settings.Provider == config.RabbitMQ
	if transaction != "" {
		if err := d.vet(confirmsLate); err != nil {
			return err
		}
		for _, s := range written {
			s.tried = true
		}
		d.uncommitted.Store(false)
		_ = d.conn.write(d.ask(stomp.NewFrame(stomp.Commit, "transaction", transaction), nil), nil)
	}
	err := d.await(func() bool { return len(d.awaited) == 0 })
	if err != nil && !confirmsLate {
		return err
	}
	for _, unconfirmed := range d.awaited {
		written = slices.DeleteFunc(written, func(s *shipment) bool { return s == unconfirmed })
	}
	var messages []broker.Taken
	for _, s := range written {
		s.done = true
		messages = append(messages, s.messages...)
	}
	d.update(func(r *controlapi.Gateway) { r.Sent += uint64(len(messages)) })
	d.local.Settle(ctx, messages, broker.Accept)
	return err
}

// vet waits until the provider has read a whole transaction without complaint. Otherwise it might refuse one message
// and commit the rest. Where receipts for SEND come late, that of an empty transaction shows how far it has read.
func (d *dispatch) vet(confirmsLate bool) error {
	if !confirmsLate {
		return d.await(func() bool { return len(d.awaited) == 0 })
	}
	sends := len(d.awaited)
	_ = d.conn.write(stomp.NewFrame(stomp.Begin, "transaction", "mark"), nil)
	_ = d.conn.write(d.ask(stomp.NewFrame(stomp.Abort, "transaction", "mark"), nil), nil)
	return d.await(func() bool { return len(d.awaited) == sends })
}

// framesOf returns the head of each of a shipment's messages, once it has dropped those that are not to go.
func (d *dispatch) framesOf(ctx context.Context, s *shipment) (frames []stomp.Frame, fault error) {
	var unreadable error
	s.messages = slices.DeleteFunc(s.messages, func(p broker.Taken) bool {
		m, err := d.local.Read(p)
		if errors.Is(err, buffer.ErrUnreadable) {
			unreadable = err
			return false
		}
		if err != nil {
			return true
		}
		defer m.Body.Close()
		s.persistent = s.persistent || m.Persistent
		if s.tried && !m.Persistent { // such a message is sent at most once
			d.local.Settle(ctx, []broker.Taken{p}, broker.Reject)
			return true
		}
		now, _ := d.conn.clock.now()
		asText := d.mayBeText(m) && isText(m.Body)
		f, err := d.sendFrame(&d.outward[p.Subscription], m, asText, now)
		if s.tried {
			f.Add(resentHeader, "true")
		}
		frames = append(frames, f)
		if err != nil {
			fault = err
		}
		return false
	})
	return frames, cmp.Or(unreadable, fault)
}

func (d *dispatch) write(s *shipment, frames []stomp.Frame, transaction string) error {
	for i, f := range frames {
		m, err := d.local.Read(s.messages[i])
		if errors.Is(err, buffer.ErrUnreadable) {
			return err
		}
		if err != nil {
			return errStartAgain // it has just expired, and the next try leaves it out
		}
		if transaction != "" {
			f.Add("transaction", transaction)
		}
		if f.Get(resentHeader) != "" {
			d.update(func(r *controlapi.Gateway) { r.Resent++ })
		}
		var body io.Reader = m.Body
		if d.isJavaText(f) {
			body = toJavaText(body)
		}
		err = d.conn.write(d.ask(f, s), body)
		_ = m.Body.Close()
		if err != nil {
			return d.explain(err)
		}
	}
	return nil
}

// ask makes a frame ask for a receipt.
func (d *dispatch) ask(f stomp.Frame, of *shipment) stomp.Frame {
	d.serial++
	f.Add("receipt", strconv.Itoa(d.serial))
	d.awaited[strconv.Itoa(d.serial)] = of
	return f
}

// await flushes, and takes receipts until there are enough.
func (d *dispatch) await(enough func() bool) error {
	if err := d.conn.send(); err != nil {
		return d.explain(err)
	}
	for !enough() {
		a, open := <-d.answers
		if !open || a.err != nil {
			return cmp.Or(a.err, net.ErrClosed)
		}
		delete(d.awaited, a.receipt)
	}
	return nil
}

// explain prefers what the reader found to the failure of a write, since a provider that refuses a frame may hang up
// in the middle of it.
func (d *dispatch) explain(writeErr error) error {
	timeout := time.After(explanationTimeout)
	for {
		select {
		case a, open := <-d.answers:
			if !open || a.err != nil {
				return cmp.Or(a.err, writeErr)
			}
			delete(d.awaited, a.receipt)
		case <-timeout:
			return writeErr
		}
	}
}
