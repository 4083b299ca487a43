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
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/stomp"
)

const (
	connectTimeout = 20 * time.Second
	missedBeats    = 3
	maxHeaderBytes = 1 << 20
	maxHeaders     = 4096
	maxReason      = 300 // bytes
)

// link is one STOMP connection to a provider. One goroutine reads it; any may write.
type link struct {
	address  string
	conn     net.Conn
	reader   *stomp.Reader
	patience time.Duration
	// now is the time by the provider's clock, where that can be had.
	now     func() time.Time
	close   context.CancelFunc
	closed  <-chan struct{}
	writing sync.Mutex
	writer  *stomp.Writer
}

func (g *gateway) dial(ctx context.Context, address string, way direction) (*link, error) {
	scheme, hostPort, _ := strings.Cut(address, "://")
	plain := &net.Dialer{Timeout: connectTimeout}
	dial := plain.DialContext
	if scheme == "tls" {
		dial = (&tls.Dialer{NetDialer: plain, Config: g.access.tls}).DialContext
	}
	conn, err := dial(ctx, "tcp", hostPort)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	l := &link{address: address, conn: conn, patience: connectTimeout, now: g.set.options.Now, close: cancel, closed: ctx.Done(), writer: stomp.NewWriter(conn)}
	// The buffer refuses a body that is too long, and the stream must outlast that.
	l.reader = stomp.NewReader(l, stomp.Limits{HeaderBytes: maxHeaderBytes, Headers: maxHeaders, Body: math.MaxInt64})
	if err := l.connect(g.settings, g.access.password, way); err != nil {
		l.close()
		return nil, err
	}
	return l, nil
}

func (l *link) connect(settings config.Gateway, password string, way direction) error {
	ours := stomp.HeartBeat{Send: settings.HeartBeat, Hear: settings.HeartBeat}
	hello := stomp.NewFrame(stomp.Connect, "accept-version", "1.1,1.2", "host", settings.VirtualHost, "heart-beat", ours.String(), "login", settings.Login, "passcode", password)
	if way == inward {
		hello.Add(stomp.ClientID, settings.ClientID)
	}
	if err := l.send(hello); err != nil {
		return err
	}
	answer, err := l.next()
	if err != nil {
		return err
	}
	version := stomp.Version(answer.Get("version"))
	theirs, err := stomp.ParseHeartBeat(answer.Get("heart-beat"))
	if err != nil || answer.Command != stomp.Connected || version != stomp.V11 && version != stomp.V12 {
		return errors.New("it does not answer in STOMP 1.1 or 1.2; check the port")
	}
	l.reader.Version, l.writer.Version = version, version
	agreed := ours.Agree(theirs)
	if agreed.Send > 0 {
		go l.beat(agreed.Send / 2) // ActiveMQ allows no lateness at all
	}
	if settings.Provider == config.ActiveMQ {
		err = l.readClock()
	}
	l.patience = missedBeats * agreed.Hear
	return err
}

// readClock has ActiveMQ stamp a message. Its expiry times are absolute, and this node may have the wrong date.
func (l *link) readClock() error {
	const queue = "/temp-queue/clock"
	subscribe := stomp.NewFrame(stomp.Subscribe, "id", "clock", "destination", queue, "receipt", "clock")
	if err := l.send(subscribe); err != nil {
		return err
	}
	_, err := l.next()
	if errors.As(err, new(*refusal)) {
		return nil // temporary queues are forbidden, so our own clock must do
	}
	if err == nil {
		err = l.send(stomp.NewFrame(stomp.Send, "destination", queue))
	}
	if err != nil {
		return err
	}
	echo, err := l.next()
	if stamp, bad := strconv.ParseInt(echo.Get(stomp.Timestamp), 10, 64); err == nil && bad == nil {
		read := time.Now()
		l.now = func() time.Time { return time.UnixMilli(stamp).Add(time.Since(read)) }
	}
	return err
}

func (l *link) beat(interval time.Duration) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-l.closed:
			return
		case <-ticker.C:
			l.writing.Lock()
			_ = l.writer.Beat() // the reader finds out too
			l.writing.Unlock()
		}
	}
}

// Read gives up on a provider that has gone silent.
func (l *link) Read(into []byte) (int, error) {
	var deadline time.Time
	if l.patience > 0 {
		deadline = time.Now().Add(l.patience)
	}
	_ = l.conn.SetReadDeadline(deadline)
	n, err := l.conn.Read(into)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("the broker was silent for %v", l.patience)
	}
	return n, err
}

// next reads a frame's head. An ERROR comes with a *refusal.
func (l *link) next() (stomp.Frame, error) {
	f, err := l.reader.Next()
	switch {
	case errors.Is(err, io.EOF):
		err = errors.New("the broker closed the connection")
	case err == nil && f.Command == stomp.Error:
		body, _ := io.ReadAll(io.LimitReader(l.reader, maxReason))
		detail, _, _ := strings.Cut(string(body), "\n")
		reason := f.Get("message")
		if !strings.Contains(detail, reason) {
			detail = strings.TrimSuffix(reason+": "+detail, ": ")
		}
		err = &refusal{code: f.Get(stomp.ErrorCode), reason: strings.ToValidUTF8(detail[:min(len(detail), maxReason)], "")}
	}
	return f, err
}

// write buffers a frame.
func (l *link) write(f stomp.Frame, body io.Reader) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	return l.writer.Write(f, body)
}

// send writes frames that have no body, and flushes.
func (l *link) send(frames ...stomp.Frame) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	for _, f := range frames {
		_ = l.writer.Write(f, nil) // Flush has the first error
	}
	return l.writer.Flush()
}

// refusal is a provider's ERROR.
type refusal struct{ code, reason string }

func (r *refusal) Error() string { return "the broker says: " + r.reason }

// passes reports whether the provider blames its own state, so that the message deserves to wait.
func (r *refusal) passes() bool {
	reason := strings.ToLower(r.reason)
	signs := []string{"resourceallocation", "is full", "limit reached", "shutting down", "shutdown", "being stopped", "brokerstopped", "disposed", "connection_forced", "ioexception", "internal_error"}
	return slices.Contains([]string{"buffer-full", "unavailable", "failed"}, r.code) ||
		!strings.Contains(reason, "frame size") && slices.ContainsFunc(signs, func(sign string) bool { return strings.Contains(reason, sign) })
}
