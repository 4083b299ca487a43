package jms

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/jims-mesh/jims/internal/base/paths"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

const (
	firstRetry   = 10 * time.Millisecond
	longestRetry = time.Second
	// After a reconnection only firstAwaited requests may await an answer at once. Each answer allows one more, up to
	// maxAwaited.
	firstAwaited = 2
	maxAwaited   = 1 << 16
	closeTimeout = 10 * time.Second
)

// Options says where and how to connect. The zero value finds the daemon on this computer.
type Options struct {
	// Address is the path of the daemon's socket, or tcp://HOST:PORT or tls://HOST:PORT for its TCP listener.
	// Browse, Cancel, Outbox, Pending, State, Wait and SendAndWait need the socket.
	Address string
	// ClientID owns durable subscriptions: each is known by this and its name. One connection at a time may use it.
	ClientID string
	// Login and Password are for the TCP listener.
	Login, Password string
	// TLS, if set, secures a TCP connection. Without it, tls:// trusts the system's roots and tcp:// is in the clear.
	TLS *tls.Config
	// OnStateChange, if set, is called with the cause when the daemon is lost, and with nil when it is back.
	// It must not block.
	OnStateChange func(lost error)
}

// Connection is a link to the daemon that mends itself until it is closed.
type Connection struct {
	options  Options
	endpoint endpoint
	id       string // lets the daemon retire this connection's previous link
	life     context.Context
	end      context.CancelCauseFunc
	stopped  chan struct{}
	window   *semaphore.Weighted // bounds the sends that await confirmation
	wake     chan struct{}       // tells the writer that unsent has grown

	// mu guards the fields below. Methods of Connection whose names end in Locked run with it held.
	mu        sync.Mutex
	linked    bool
	serial    uint64
	allowance int // how many requests may be awaited at once
	unsent    []*request
	awaited   map[string]*request // written on the current link, by receipt ID
	consumers map[string]*Consumer
}

// Dial connects to the daemon. It fails at once, with [ErrUnreachable], if the daemon is not running.
// The context bounds only the dialling.
func Dial(ctx context.Context, options Options) (*Connection, error) {
	if options.Address == "" {
		options.Address = paths.FindSocket()
	}
	where, err := endpointOf(options)
	if err != nil {
		return nil, err
	}
	c := &Connection{
		endpoint:  where,
		options:   options,
		id:        rand.Text(),
		stopped:   make(chan struct{}),
		window:    semaphore.NewWeighted(windowBytes),
		wake:      make(chan struct{}, 1),
		linked:    true,
		allowance: maxAwaited,
		awaited:   map[string]*request{},
		consumers: map[string]*Consumer{},
	}
	first, err := c.dial(ctx)
	if err != nil {
		return nil, err
	}
	c.life, c.end = context.WithCancelCause(context.Background())
	go c.run(first)
	return c, nil
}

// Close closes the consumers, waits up to ten seconds for the daemon to confirm what has been sent and
// acknowledged, and disconnects. Open transactions are rolled back. It reports what went unconfirmed.
func (c *Connection) Close() error {
	if c.life.Err() != nil {
		return nil
	}
	ctx, cancel := context.WithTimeoutCause(context.Background(), closeTimeout, errUnconfirmed)
	defer cancel()
	for _, consumer := range c.openConsumers() {
		consumer.stop()
	}
	err := c.drain(ctx)
	c.end(ErrClosed)
	<-c.stopped
	return err
}

var errUnconfirmed = errors.New("closed before jimsd confirmed the last sends or acknowledgements")

func (c *Connection) openConsumers() []*Consumer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Values(c.consumers))
}

func (c *Connection) run(current *link) {
	defer close(c.stopped)
	defer c.failAll()
	for current != nil {
		cause := c.serve(current)
		if !isPassing(cause) {
			c.end(cause)
		}
		if c.life.Err() != nil {
			return
		}
		c.unlink()
		c.report(cause)
		current = c.redial()
		if current != nil {
			c.relink()
			c.report(nil)
		}
	}
}

func (c *Connection) report(lost error) {
	if c.options.OnStateChange != nil {
		c.options.OnStateChange(lost)
	}
}

// redial returns nil once the connection has ended.
func (c *Connection) redial() *link {
	for pause := firstRetry; sleep(c.life, pause); pause = min(2*pause, longestRetry) {
		fresh, err := c.dial(c.life)
		if err == nil {
			return fresh
		}
		if errors.Is(err, ErrUnauthorised) {
			c.end(err)
		}
	}
	return nil
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// unlink puts what the lost link left unconfirmed back in line, in its order.
func (c *Connection) unlink() {
	for _, consumer := range c.openConsumers() {
		consumer.linkLost()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.linked = false
	bySerial := func(a, b *request) int { return cmp.Compare(a.serial, b.serial) }
	unconfirmed := slices.SortedFunc(maps.Values(c.awaited), bySerial)
	clear(c.awaited)
	c.unsent = slices.DeleteFunc(append(unconfirmed, c.unsent...), func(r *request) bool {
		if r.once {
			r.finish(stomp.Frame{}, nil)
		}
		return r.once
	})
}

// relink subscribes the consumers again, ahead of the acknowledgements that name them.
func (c *Connection) relink() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.linked = true
	// Start slowly: a poor link that is sent everything at once may break, every time, before the first answer.
	c.allowance = firstAwaited
	waiting := c.unsent
	c.unsent = nil
	for _, consumer := range c.consumers {
		if consumer.subscribed.Load() {
			c.enqueueLocked(consumer.subscription(true))
		}
	}
	c.unsent = append(c.unsent, waiting...)
}

func (c *Connection) failAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range slices.AppendSeq(c.unsent, maps.Values(c.awaited)) {
		r.finish(stomp.Frame{}, context.Cause(c.life))
	}
	c.unsent = nil
	clear(c.awaited)
}
