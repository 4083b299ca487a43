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

// link is one STOMP connection to a provider. One goroutine reads it; any may write.
type link struct {
	address  string
	conn     net.Conn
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
	l := &link{address: address, conn: conn, patience: connectTimeout, close: cancel, closed: ctx.Done()}
	l.clock.own, l.clock.settled, l.writer = g.set.options.Now, make(chan struct{}), stomp.NewWriter(l)
	// The stream must outlast a message that cannot come in, or that would be the first on every connection.
	l.reader = stomp.NewReader(l, stomp.Limits{HeaderBytes: maxHeaderBytes, Headers: maxHeaders, Body: math.MaxInt64})
	l.reader.Lenient = true
	late := time.AfterFunc(connectTimeout, l.close) // heart-beats alone would keep the wait going
	err = l.connect(g.settings, g.access.password, way)
	if !late.Stop() {
		err = fmt.Errorf("the broker did not accept the connection within %v", connectTimeout)
	}
	if err != nil {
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
		err = l.askTime(way)
	} else {
		close(l.clock.settled)
	}
	l.patience = missedBeats * agreed.Hear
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

func (l *link) Write(data []byte) (int, error) {
	n, err := l.conn.Write(data)
	if n > len("\n") {
		l.progress.Add(1)
	}
	return n, err
}

// next is read for the frames that are not about the clock.
func (l *link) next() (stomp.Frame, error) {
	for {
		if f, err := l.read(); err != nil || !l.clock.hear(f) {
			return f, err
		}
	}
}

// read reads a frame's head. An ERROR comes with a *refusal.
func (l *link) read() (stomp.Frame, error) {
	f, err := l.reader.Next()
	l.progress.Add(1)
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
