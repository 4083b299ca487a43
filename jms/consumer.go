package jms

import (
	"context"
	"crypto/rand"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/jims-mesh/jims/internal/stomp"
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
	// Prefetch is how many messages are fetched ahead; zero means the daemon's default. With 1, slow consumers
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

	mu      sync.Mutex
	fetched []*Message
	held    map[string]holding // by ID, from arrival until settled or handed back
	settled seen
}

type holding int

const (
	fetched holding = iota + 1
	handed
)

// Consumer subscribes to a topic or a queue on this node.
func (s *Session) Consumer(ctx context.Context, destination Destination, options ConsumerOptions) (*Consumer, error) {
	if err := s.checkOpen(); err != nil {
		return nil, err
	}
	c := &Consumer{session: s, id: rand.Text()[:12], destination: destination, options: options, wake: make(chan struct{}, 1), held: map[string]holding{}}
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
		if c.subscribed.Store(err == nil); err != nil {
			c.end(err)
		}
	}
	return r
}

// Receive waits for the next message.
func (c *Consumer) Receive(ctx context.Context) (*Message, error) {
	m, err := c.next(ctx)
	if err != nil {
		return nil, err
	}
	if c.session.mode == AutoAck {
		c.session.acknowledge([]*Message{m})
	} else {
		c.hold(m)
	}
	return m, nil
}

// Listen calls handle for each message, one at a time, until the context ends or the consumer is closed, and
// returns that cause. When handle returns an error the message is handed back, as by [Message.Nack].
func (c *Consumer) Listen(ctx context.Context, handle func(*Message) error) error {
	for {
		m, err := c.next(ctx)
		if err != nil {
			return err
		}
		c.hold(m)
		isThis := func(other *Message) bool { return other == m }
		if handle(m) != nil {
			c.session.release(c.session.take(isThis))
		} else if c.session.mode == AutoAck {
			c.session.acknowledge(c.session.take(isThis))
		}
	}
}

// Close ends the consumer, and waits up to ten seconds for its acknowledgements to be confirmed. What it has not
// acknowledged goes back to its queue or durable subscription, and a transaction that had received it can only
// be rolled back.
func (c *Consumer) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	if _ = c.stop().wait(ctx); ctx.Err() != nil {
		return errUnconfirmed
	}
	return nil
}

// unsubscribe leaves the consumer registered until the daemon agrees, since acknowledgements that are still
// in line need the subscription on a new link too.
func (c *Consumer) unsubscribe() *request {
	c.end(ErrClosed)
	s := c.session
	unsettled := s.take(func(m *Message) bool { return m.consumer == c })
	s.mu.Lock()
	s.spoilt = s.spoilt || len(unsettled) > 0 && s.mode == Transacted
	s.mu.Unlock()
	s.release(unsettled)
	r := newRequest(outgoing{Frame: stomp.NewFrame(stomp.Unsubscribe, "id", c.id, stomp.Unread, "true")})
	r.then = func(error) { delete(s.conn.consumers, c.id) }
	s.conn.mu.Lock()
	r.once = !s.conn.awaitsAck()
	s.conn.mu.Unlock()
	return s.conn.submit(r)
}

func (c *Consumer) next(ctx context.Context) (*Message, error) {
	for ctx.Err() == nil && c.life.Err() == nil {
		if m := c.pop(); m != nil {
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

func (c *Consumer) pop() *Message {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.fetched) == 0 {
		return nil
	}
	m := c.fetched[0]
	c.fetched[0] = nil
	if c.fetched = c.fetched[1:]; len(c.fetched) > 0 {
		signal(c.wake) // for another goroutine that is receiving
	}
	c.held[m.ID] = handed
	return m
}

// hold records that the program has a message that it has yet to settle.
func (c *Consumer) hold(m *Message) {
	s := c.session
	s.mu.Lock()
	s.received = append(s.received, m)
	s.mu.Unlock()
	if s.mode != AutoAck {
		c.keep(m)
	}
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
	state, settled := c.held[m.ID], c.settled.has(m.ID)
	if state == 0 && !settled {
		c.held[m.ID] = fetched
		c.fetched = append(c.fetched, m)
		signal(c.wake)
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

func (c *Consumer) forget(m *Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.held, m.ID)
}

// linkLost drops what was fetched from a queue, since the daemon may now give it to another consumer.
func (c *Consumer) linkLost() {
	if strings.HasPrefix(string(c.destination), string(Topic(""))) {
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
