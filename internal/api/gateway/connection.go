package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

const (
	connectTimeout = 20 * time.Second
	missedBeats    = 3
	maxHeaderBytes = 1 << 20
	maxHeaders     = 4096
	maxReason      = 300 // bytes
)

// connection is one STOMP connection to a provider. One goroutine reads it; any may write.
type connection struct {
	address  string
	socket   net.Conn
	reader   *stomp.Reader
	patience time.Duration
	clock    providerClock
	// progress grows with every frame read and every write but a heart-beat.
	progress atomic.Uint64
	close    context.CancelFunc
	closed   <-chan struct{}
	writing  sync.Mutex
	writer   *stomp.Writer
}

func (g *gateway) dial(ctx context.Context, address string, way direction) (*connection, error) {
	scheme, hostPort, _ := strings.Cut(address, "://")
	plain := &net.Dialer{Timeout: connectTimeout}
	dial := plain.DialContext
	if scheme == "tls" {
		dial = (&tls.Dialer{NetDialer: plain, Config: g.access.tls}).DialContext
	}
	socket, err := dial(ctx, "tcp", hostPort)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	context.AfterFunc(ctx, func() { _ = socket.Close() })
	c := &connection{
		address:  address,
		socket:   socket,
		patience: connectTimeout,
		clock:    providerClock{own: g.set.options.Now, settled: make(chan struct{})},
		close:    cancel,
		closed:   ctx.Done(),
	}
	c.writer = stomp.NewWriter(c)
	// The reader must get past a message that cannot come in, or that message would come first on every connection.
	c.reader = stomp.NewReader(c, stomp.Limits{HeaderBytes: maxHeaderBytes, Headers: maxHeaders, Body: math.MaxInt64})
	c.reader.Lenient = true
	late := time.AfterFunc(connectTimeout, c.close) // heart-beats alone would keep the wait going
	err = c.connect(g.settings, g.access.password, way)
	if !late.Stop() {
		err = fmt.Errorf("the broker did not accept the connection within %v", connectTimeout)
	}
	if err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

func (c *connection) connect(settings config.Gateway, password string, way direction) error {
	ours := stomp.HeartBeat{Send: settings.HeartBeat, Hear: settings.HeartBeat}
	hello := stomp.NewFrame(stomp.Connect,
		"accept-version", "1.1,1.2",
		"host", settings.VirtualHost,
		"heart-beat", ours.String(),
		"login", settings.Login,
		"passcode", password)
	if way == inward {
		hello.Add(stomp.ClientID, settings.ClientID)
	}
	if err := c.send(hello); err != nil {
		return err
	}
	answer, err := c.next()
	if err != nil {
		return err
	}
	version := stomp.Version(answer.Get("version"))
	theirs, err := stomp.ParseHeartBeat(answer.Get("heart-beat"))
	supported := version == stomp.V11 || version == stomp.V12
	if err != nil || answer.Command != stomp.Connected || !supported {
		return errors.New("it does not answer in STOMP 1.1 or 1.2; check the port")
	}
	c.reader.Version, c.writer.Version = version, version
	agreed := ours.Agree(theirs)
	if agreed.Send > 0 {
		go c.beat(agreed.Send / 2) // ActiveMQ allows no lateness at all
	}
	if settings.Provider == config.ActiveMQ {
		err = c.askTime(way)
	} else {
		close(c.clock.settled)
	}
	c.patience = missedBeats * agreed.Hear
	return err
}

func (c *connection) beat(interval time.Duration) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-c.closed:
			return
		case <-ticker.C:
			c.writing.Lock()
			_ = c.writer.Beat() // the reader finds out too
			c.writing.Unlock()
		}
	}
}

// Read gives up on a provider that has gone silent.
func (c *connection) Read(into []byte) (int, error) {
	var deadline time.Time
	if c.patience > 0 {
		deadline = time.Now().Add(c.patience)
	}
	_ = c.socket.SetReadDeadline(deadline)
	n, err := c.socket.Read(into)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("the broker was silent for %v", c.patience)
	}
	return n, err
}

func (c *connection) Write(data []byte) (int, error) {
	n, err := c.socket.Write(data)
	if n > len("\n") {
		c.progress.Add(1)
	}
	return n, err
}

// next is like read, but passes over the frames that are about the clock.
func (c *connection) next() (stomp.Frame, error) {
	for {
		f, err := c.read()
		if err != nil || !c.clock.hear(f) {
			return f, err
		}
	}
}

// read reads a frame's head. An ERROR comes with a *refusal.
func (c *connection) read() (stomp.Frame, error) {
	f, err := c.reader.Next()
	c.progress.Add(1)
	switch {
	case errors.Is(err, io.EOF):
		err = errors.New("the broker closed the connection")
	case err == nil && f.Command == stomp.Error:
		body, _ := io.ReadAll(io.LimitReader(c.reader, maxReason))
		detail, _, _ := strings.Cut(string(body), "\n")
		reason := f.Get("message")
		if !strings.Contains(detail, reason) {
			detail = strings.TrimSuffix(reason+": "+detail, ": ")
		}
		detail = detail[:min(len(detail), maxReason)]
		err = &refusal{code: f.Get(stomp.ErrorCode), reason: strings.ToValidUTF8(detail, "")}
	}
	return f, err
}

// write buffers a frame.
func (c *connection) write(f stomp.Frame, body io.Reader) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	return c.writer.Write(f, body)
}

// send writes frames that have no body, and flushes.
func (c *connection) send(frames ...stomp.Frame) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	for _, f := range frames {
		_ = c.writer.Write(f, nil) // Flush has the first error
	}
	return c.writer.Flush()
}

// refusal is a provider's ERROR.
type refusal struct{ code, reason string }

func (r *refusal) Error() string { return "the broker says: " + r.reason }

// A provider that blames its own state, and not the message, gives one of these codes or has one of these phrases in
// its reason.
var (
	temporaryCodes   = []string{"buffer-full", "unavailable", "failed"}
	temporaryPhrases = []string{
		"resourceallocation", "is full", "limit reached",
		"shutting down", "shutdown", "being stopped", "brokerstopped", "disposed", "connection_forced",
		"ioexception", "internal_error",
	}
)

// isTemporary reports whether the provider blames its own state, so that the message deserves to wait.
func (r *refusal) isTemporary() bool {
	if slices.Contains(temporaryCodes, r.code) {
		return true
	}
	reason := strings.ToLower(r.reason)
	if strings.Contains(reason, "frame size") { // the message is too large, whatever else the reason says
		return false
	}
	return slices.ContainsFunc(temporaryPhrases, func(phrase string) bool { return strings.Contains(reason, phrase) })
}
