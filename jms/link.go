package jms

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

const (
	handshakeTimeout = 30 * time.Second
	beatInterval     = 10 * time.Second
	maxBody          = 64 << 20
	// missedBeats is how many of the daemon's heart-beats must fail to come before it is taken to be gone.
	missedBeats = 3
)

// endpoint is where the daemon listens.
type endpoint struct {
	network, address string
	tls              *tls.Config
}

func endpointOf(options Options) (endpoint, error) {
	// These go in the CONNECT frame, whose headers STOMP does not escape.
	text := options.ClientID + options.Login + options.Password
	if strings.ContainsAny(text, "\r\n\x00") || !utf8.ValidString(text) {
		return endpoint{}, refusal.New(refusal.Invalid,
			"a client ID, login or password must be one line of UTF-8 text; remove any line end")
	}
	scheme, address, isURL := strings.Cut(options.Address, "://")
	switch {
	case !isURL:
		return endpoint{network: "unix", address: options.Address}, nil
	case scheme == "tcp":
		return endpoint{network: "tcp", address: address, tls: options.TLS}, nil
	case scheme == "tls":
		return endpoint{network: "tcp", address: address, tls: cmp.Or(options.TLS, new(tls.Config))}, nil
	default:
		return endpoint{}, refusal.New(refusal.Invalid,
			"%s:// is not an address of jimsd; give its socket's path, tcp://HOST:PORT or tls://HOST:PORT", scheme)
	}
}

// link is one STOMP connection in the life of a Connection.
type link struct {
	conn    net.Conn
	reader  *stomp.Reader
	writer  *stomp.Writer
	beat    time.Duration // how often to send a heart-beat; zero for never
	silence time.Duration // how long a silence means that the daemon is gone
}

func (l *link) Read(p []byte) (int, error) {
	if l.silence > 0 {
		_ = l.conn.SetReadDeadline(time.Now().Add(l.silence)) // the read reports a closed connection
	}
	return l.conn.Read(p)
}

func (c *Connection) dial(ctx context.Context) (*link, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	var beats stomp.HeartBeat // the kernel reports the end of a unix socket, so it needs none
	if c.endpoint.network != "unix" {
		beats = stomp.HeartBeat{Send: beatInterval, Hear: beatInterval}
	}
	dial := new(net.Dialer).DialContext
	if c.endpoint.tls != nil {
		dial = (&tls.Dialer{Config: c.endpoint.tls}).DialContext
	}
	conn, err := dial(ctx, c.endpoint.network, c.endpoint.address)
	if err != nil {
		return nil, controlapi.DialError(c.options.Address, err)
	}
	l := &link{conn: conn}
	defer context.AfterFunc(ctx, func() { l.conn.Close() })()
	if err := c.handshake(l, beats); err != nil {
		l.conn.Close()
		if ctx.Err() != nil {
			err = ctx.Err()
		}
		if isPassing(err) {
			err = controlapi.DialError(c.options.Address, err)
		}
		return nil, err
	}
	return l, nil
}

func (c *Connection) handshake(l *link, beats stomp.HeartBeat) error {
	l.reader = stomp.NewReader(l, stomp.Limits{HeaderBytes: 512 << 10, Headers: 64 << 10, Body: maxBody})
	l.writer = stomp.NewWriter(l.conn)
	// A refusal may close the connection before this is written, so the answer is read regardless.
	_ = l.writer.Write(stomp.NewFrame(stomp.Connect, "accept-version", string(stomp.V12), "host", "jims",
		"login", c.options.Login, "passcode", c.options.Password, "heart-beat", beats.String(),
		stomp.ClientID, c.options.ClientID, stomp.ConnectionID, c.id, stomp.Refusals, "receipt"), nil)
	_ = l.writer.Flush()
	reply, err := l.reader.Next()
	if err != nil {
		return err
	}
	if err := refusalIn(reply); err != nil {
		return err
	}
	offered, err := stomp.ParseHeartBeat(reply.Get("heart-beat"))
	agreed := beats.Agree(offered)
	l.beat = agreed.Send
	l.silence = missedBeats * agreed.Hear
	return err
}

// serve uses a link until it breaks or the connection ends, and returns why.
func (c *Connection) serve(l *link) error {
	ctx, cancel := context.WithCancel(c.life)
	context.AfterFunc(ctx, func() { l.conn.Close() })
	var writer sync.WaitGroup
	writer.Go(func() { c.write(ctx, l) })
	defer writer.Wait()
	defer cancel()
	for {
		if err := c.readFrame(l); err != nil {
			return err
		}
	}
}

// write leaves a failed link for the reader to end, since the daemon's last words may say what went wrong.
func (c *Connection) write(ctx context.Context, l *link) {
	var beats <-chan time.Time
	if l.beat > 0 {
		beats = time.Tick(l.beat)
	}
	for {
		for _, r := range c.takeUnsent() {
			for i, f := range r.frames {
				if i == len(r.frames)-1 {
					f.Headers = append(slices.Clip(f.Headers), stomp.Header{Name: "receipt", Value: r.receiptID()})
				}
				_ = l.writer.Write(f.Frame, bytes.NewReader(f.body)) // Flush repeats any error
			}
		}
		if l.writer.Flush() != nil {
			return
		}
		select {
		case <-c.wake:
		case <-beats:
			_ = l.writer.Beat()
		case <-ctx.Done():
			return
		}
	}
}

func (c *Connection) readFrame(l *link) error {
	f, err := l.reader.Next()
	var body []byte
	if err == nil {
		body, err = l.reader.ReadBody()
	}
	if err != nil {
		return fmt.Errorf("lost the connection to jimsd: %w", err)
	}
	if f.Command == stomp.Message {
		c.mu.Lock()
		consumer := c.consumers[f.Get("subscription")]
		c.mu.Unlock()
		if consumer != nil {
			consumer.arrived(decodeMessage(f, body))
		}
		return nil
	}
	refused := refusalIn(f)
	if refused != nil && isPassing(refused) {
		return refused
	}
	blamed := c.confirm(f.Get("receipt-id"), f, refused)
	switch {
	case f.Command != stomp.Error:
		return nil
	case blamed:
		// The request at fault will not be repeated, so a new link can carry on.
		return fmt.Errorf("jimsd closed the connection: %s", f.Get("message"))
	}
	return refused
}
