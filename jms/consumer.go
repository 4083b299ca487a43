package jms

import (
	"context"
	"crypto/rand"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/jims-mesh/jims/internal/base/wake"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// Start says where a subscription to a topic begins.
type Start string

const (
	// StartAll begins with every unexpired message that the node holds or can still get.
	StartAll Start = "all"
	// StartNew begins with what reaches the node from now on.
	StartNew Start = "new"
)

// ConsumerOptions narrows what a consumer gets. The zero value takes everything.
type ConsumerOptions struct {
	// Selector is a JMS condition, such as "depth > 3 AND site = 'north'".
	Selector string
	// Durable names a subscription to a topic that collects messages while the program is away. It needs
	// [Options.ClientID], and lasts until [Connection.Unsubscribe].
	Durable string
	// Start is by default StartAll for a durable subscription and StartNew for another. One that is not durable
	// and starts new misses whatever arrives while the daemon is being reconnected.
	Start Start
	// NoLocal leaves out what this connection publishes. With StartAll, make the subscription durable, or those
	// messages may be shown after a reconnection.
	NoLocal bool
	// Prefetch is how many messages are fetched ahead, as far as 16 MiB; zero means 1,000. With 1, slow consumers
	// share a queue evenly.
	Prefetch int
}

// Consumer receives from one destination.
type Consumer struct {
	session     *Session
	id          string
	destination Destination
	options     ConsumerOptions
	subscribed  atomic.Bool
	life        context.Context
	end         context.CancelCauseFunc
	wake        chan struct{}
	stop        func() *request
	handlers    int // how many of Listen's are running; the session's lock guards it

	mu      sync.Mutex
	fetched []*Message
	held    map[string]holding // by ID, from arrival until settled or handed back
	settled seen
	rewinds int // while any is under way, what arrives is about to be given back
}

// holding is where a message is that has arrived and is not yet settled.
type holding int

const (
	fetched holding = iota + 1 // waiting for the program to take it
	handed                     // with the program
)

// Consumer subscribes to a topic or a queue on this node.
func (s *Session) Consumer(ctx context.Context, destination Destination, options ConsumerOptions) (*Consumer, error) {
	if err := s.checkOpen(); err != nil {
		return nil, err
	}
	c := &Consumer{
		session:     s,
		id:          rand.Text()[:12],
		destination: destination,
		options:     options,
		wake:        make(chan struct{}, 1),
		held:        map[string]holding{},
	}
	r := c.subscription(false)
	if err := checkHeaders(r.frames[0].Frame); err != nil {
		return nil, err
	}
	c.life, c.end = context.WithCancelCause(s.conn.life)
	c.stop = sync.OnceValue(c.unsubscribe)
	s.conn.mu.Lock()
	s.conn.consumers[c.id] = c
	s.conn.mu.Unlock()
	if err := s.conn.call(ctx, r); err != nil {
		c.stop()
		return nil, err
	}
	return c, nil
}

func (c *Consumer) subscription(again bool) *request {
	f := stomp.NewFrame(stomp.Subscribe, "id", c.id, "destination", string(c.destination), "ack", "client-individual",
		stomp.Selector, c.options.Selector, stomp.DurableName, c.options.Durable, stomp.Start, string(c.options.Start),
		stomp.PrefetchBytes, strconv.Itoa(windowBytes), stomp.NoLocal, strconv.FormatBool(c.options.NoLocal))
	if c.options.Prefetch != 0 {
		f.Add(stomp.Prefetch, strconv.Itoa(c.options.Prefetch))
	}
	r := newRequest(outgoing{Frame: f})
	r.once = again
	r.then = func(err error) {
		c.subscribed.Store(err == nil)
		if err != nil {
			c.end(err)
		}
	}
	return r
}

// Receive waits for the next message.
func (c *Consumer) Receive(ctx context.Context) (*Message, error) { return c.next(ctx, false) }

// Listen calls handle for each message, one at a time, until the context ends or the consumer is closed, and
// returns that cause. When handle returns an error the message is handed back, as by [Message.Nack].
func (c *Consumer) Listen(ctx context.Context, handle func(*Message) error) error {
	for {
		m, err := c.next(ctx, true)
		if err != nil {
			return err
		}
		c.deliver(m, handle)
	}
}

func (c *Consumer) deliver(m *Message, handle func(*Message) error) {
	s := c.session
	handled := false
	defer func() { // also after a panic, which the program may recover from
		s.mu.Lock()
		if !handled {
			s.releaseLocked(s.takeLocked(m.is))
		} else if s.mode == AutoAck {
			s.acknowledgeLocked(s.takeLocked(m.is))
		}
		c.handlers--
		s.mu.Unlock()
		if c.life.Err() != nil {
			_ = c.Close()
		}
	}()
	handled = handle(m) == nil
}

// Close ends the consumer, and waits up to ten seconds for its acknowledgements to be confirmed. What it has not
// acknowledged goes back to its queue or durable subscription, and a transaction that had received it can only
// be rolled back.
//
// Under [AutoAck], while Listen's handler runs, Close returns at once. The handler's result still counts, and
// Listen does the waiting.
func (c *Consumer) Close() error {
	s := c.session
	s.mu.Lock()
	c.end(ErrClosed)
	leftToListen := c.handlers > 0 && s.mode == AutoAck
	s.mu.Unlock()
	if leftToListen {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	_ = c.stop().wait(ctx)
	if ctx.Err() != nil {
		return errUnconfirmed
	}
	return nil
}

// unsubscribe leaves the consumer registered until the daemon agrees, since acknowledgements that are still
// in line need the subscription on a new link too.
func (c *Consumer) unsubscribe() *request {
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	c.end(ErrClosed)
	unsettled := s.takeLocked(func(m *Message) bool { return m.consumer == c })
	s.releaseLocked(unsettled)
	if s.mode == Transacted {
		s.lost = append(s.lost, unsettled...)
	}
	r := c.unsubscription()
	r.once = !s.conn.awaitsAck()
	r.then = func(error) { delete(s.conn.consumers, c.id) }
	s.conn.submit(r)
	return r
}

func (c *Consumer) unsubscription() *request {
	return newRequest(outgoing{Frame: stomp.NewFrame(stomp.Unsubscribe, "id", c.id, stomp.Unread, "true")})
}

// rewindLocked gives back what has been fetched, by subscribing afresh. It leaves a plain subscription to a topic
// alone, since the daemon would not keep those messages.
func (c *Consumer) rewindLocked() {
	plainSubscription := c.destination.isTopic() && c.options.Durable == ""
	if c.life.Err() != nil || plainSubscription {
		return
	}
	c.mu.Lock()
	c.rewinds++
	c.mu.Unlock()
	r := c.unsubscription()
	r.once = true
	r.then = func(error) {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, m := range c.fetched {
			delete(c.held, m.ID)
		}
		c.fetched = nil
		c.rewinds--
	}
	c.session.conn.submit(r, c.subscription(true))
}

func (c *Consumer) next(ctx context.Context, toHandler bool) (*Message, error) {
	for ctx.Err() == nil && c.life.Err() == nil {
		if m := c.handOver(toHandler); m != nil {
			return m, nil
		}
		select {
		case <-c.wake:
		case <-ctx.Done():
		case <-c.life.Done():
		}
	}
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return nil, context.Cause(c.life)
}

// handOver makes the first fetched message the program's, if there is one.
func (c *Consumer) handOver(toHandler bool) *Message {
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	m := c.pop()
	switch {
	case m == nil:
		return nil
	case s.mode != AutoAck:
		c.keep(m)
	case !toHandler:
		s.acknowledgeLocked([]*Message{m})
		return m
	}
	s.received = append(s.received, m)
	if toHandler {
		c.handlers++
	}
	return m
}

func (c *Consumer) pop() *Message {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.fetched) == 0 || c.rewinds > 0 || c.life.Err() != nil {
		return nil
	}
	m := c.fetched[0]
	c.fetched[0] = nil
	c.fetched = c.fetched[1:]
	if len(c.fetched) > 0 {
		wake.Up(c.wake) // for another goroutine that is receiving
	}
	c.held[m.ID] = handed
	return m
}

// keep frees the message's place in the prefetch window, so a program can take many before it settles any.
func (c *Consumer) keep(m *Message) {
	frame := m.answer(stomp.Ack)
	frame.Add(stomp.Keep, "true")
	r := newRequest(frame)
	r.once = true
	c.session.conn.submit(r)
}

// arrived takes a message from the link. After a reconnection it may be one that has come before.
func (c *Consumer) arrived(m *Message) {
	m.consumer = c
	c.mu.Lock()
	state := c.held[m.ID]
	settled := c.settled.has(m.ID)
	if state == 0 && !settled {
		c.held[m.ID] = fetched
		c.fetched = append(c.fetched, m)
		wake.Up(c.wake)
	}
	c.mu.Unlock()
	if settled {
		c.session.conn.submit(newRequest(m.answer(stomp.Ack)))
	} else if state == handed {
		c.keep(m)
	}
}

func (c *Consumer) settle(m *Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.held, m.ID)
	c.settled.add(m.ID)
}

func (c *Consumer) hasSettled(m *Message) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.settled.has(m.ID)
}

func (c *Consumer) forget(m *Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.held, m.ID)
}

// linkLost drops what was fetched from a queue, since the daemon may now give it to another consumer.
func (c *Consumer) linkLost() {
	if c.destination.isTopic() {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fetched = slices.DeleteFunc(c.fetched, func(m *Message) bool {
		if m.Persistent {
			delete(c.held, m.ID)
		}
		return m.Persistent
	})
}

// Unsubscribe removes one of this client ID's durable subscriptions, with the messages that wait in it.
// It fails with [ErrInUse] while the subscription has a consumer.
func (c *Connection) Unsubscribe(ctx context.Context, name string) error {
	if name == "" {
		return refusal.New(refusal.Invalid, "name the durable subscription to remove")
	}
	// The daemon would end this connection's own consumer, and not tell it.
	consumesIt := func(open *Consumer) bool { return open.options.Durable == name && open.life.Err() == nil }
	if slices.ContainsFunc(c.openConsumers(), consumesIt) {
		return refusal.New(refusal.InUse, "the durable subscription %q has a consumer; close that first", name)
	}
	f := stomp.NewFrame(stomp.Unsubscribe, stomp.DurableName, name)
	if err := checkHeaders(f); err != nil {
		return err
	}
	return c.call(ctx, newRequest(outgoing{Frame: f}))
}
