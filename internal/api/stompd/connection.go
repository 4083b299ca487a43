package stompd

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/base/unixsock"
	"github.com/jims-mesh/jims/internal/base/version"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// connection is one client.
type connection struct {
	server   *Server
	conn     net.Conn
	life     context.Context // ends when no more frames are to be read
	stop     context.CancelCauseFunc
	released chan struct{} // closed once the broker has been left

	// Fixed by CONNECT.
	client    *broker.Client
	clientID  string
	tag       string // random; it is CONNECTED's session header, and part of each temporary queue's name
	version   stomp.Version
	stayOpen  bool // refusals go in receipts
	heartBeat stomp.HeartBeat

	// Only the reading goroutine uses these.
	reader   *stomp.Reader
	patience time.Duration // for each read; zero leaves the deadline alone
	lost     bool          // the client went without a word, or fell silent

	writing sync.Mutex
	writer  *stomp.Writer

	// Only the applying goroutine uses these.
	subscriptions map[string]*subscription
	byNumber      map[string]*subscription
	numbered      int
	transactions  map[string]*transaction
}

const tagLength = 16

func (s *Server) newConnection(ctx context.Context, conn net.Conn) *connection {
	c := &connection{
		server:        s,
		conn:          conn,
		released:      make(chan struct{}),
		tag:           rand.Text()[:tagLength],
		writer:        stomp.NewWriter(conn),
		subscriptions: map[string]*subscription{},
		byNumber:      map[string]*subscription{},
		transactions:  map[string]*transaction{},
	}
	c.life, c.stop = context.WithCancelCause(ctx)
	return c
}

// Read reads the socket, and gives up after c.patience if that is set.
func (c *connection) Read(p []byte) (int, error) {
	if c.patience > 0 {
		_ = c.conn.SetReadDeadline(time.Now().Add(c.patience))
	}
	if c.life.Err() != nil {
		return 0, os.ErrDeadlineExceeded
	}
	return c.conn.Read(p)
}

func (c *connection) run(access Access) {
	interrupted := make(chan struct{})
	_ = c.conn.SetDeadline(time.Now().Add(connectTimeout))
	context.AfterFunc(c.life, func() {
		_ = c.conn.SetReadDeadline(time.Now())
		_ = c.conn.SetWriteDeadline(time.Now().Add(partingTimeout))
		close(interrupted)
	})
	farewell := c.converse(access)
	close(c.released)
	c.stop(nil)
	<-interrupted
	if farewell.Command == stomp.Error {
		c.server.log.Debug("closed a STOMP connection", "reason", farewell.Get("message"))
	}
	c.part(farewell)
}

// converse returns the last frame to send, if there is one.
func (c *connection) converse(access Access) stomp.Frame {
	limits := stomp.Limits{HeaderBytes: maxConnectBytes, Headers: maxHeaders, Body: maxConnectBytes}
	c.reader = stomp.NewReader(c, limits)
	hello, err := c.readHello(access)
	if err != nil {
		farewell := c.readFailure("", err)
		if farewell.Command == stomp.Error {
			farewell.Add("version", "1.0,1.1,1.2")
		}
		return farewell
	}
	if id := hello.Get(stomp.ConnectionID); id != "" {
		forget := c.server.supersede(id, c)
		defer forget()
	}
	if c.client, err = c.server.broker.Connect(c.clientID); err != nil {
		return errorFrame("", err)
	}
	c.client.SetPeer(broker.Peer{Name: peerName(c.conn), HangUp: c.stop})
	defer c.leave()
	c.server.clients.Add(1)
	defer c.server.clients.Add(-1)
	c.welcome()
	return c.serve()
}

// leave tells the broker whether the program failed, or the connection was ended on purpose by either side.
func (c *connection) leave() {
	if c.lost {
		c.client.Lost()
	} else {
		c.client.Close()
	}
}

// peerName tells the user which program is at the other end.
func peerName(conn net.Conn) string {
	if pid, known := unixsock.PeerProcess(conn); known {
		return "process " + strconv.Itoa(pid)
	}
	return "at " + conn.RemoteAddr().String()
}

func (c *connection) readHello(access Access) (stomp.Frame, error) {
	f, err := c.reader.Next()
	if err == nil {
		_, err = c.reader.ReadBody()
	}
	if err != nil {
		return f, err
	}
	var known bool
	c.version, known = stomp.Negotiate(f.Get("accept-version"))
	switch {
	case f.Command != stomp.Connect && f.Command != stomp.Stomp:
		return f, invalid("the first frame must be CONNECT, not %s", f.Command)
	case !known:
		return f, invalid("no version in common: jimsd speaks STOMP 1.0, 1.1 and 1.2")
	case !access.admits(strings.TrimSpace(f.Get("login")), strings.TrimSpace(f.Get("passcode"))):
		c.server.log.Warn("a STOMP client gave a wrong login or password", "address", c.conn.RemoteAddr())
		time.Sleep(wrongPasswordPause)
		return f, refusal.New(refusal.Unauthorised, "wrong login or passcode")
	}
	h := headers{Frame: f}
	c.clientID = f.Get(stomp.ClientID)
	c.stayOpen = h.word("error", []string{"error", "receipt"}, stomp.Refusals) == "receipt"
	if c.version != stomp.V10 {
		asked, err := stomp.ParseHeartBeat(f.Get("heart-beat"))
		if err != nil {
			return f, invalid("%v", err)
		}
		c.heartBeat = stomp.HeartBeat{Send: shortestHeartBeat, Hear: shortestHeartBeat}.Agree(asked)
	}
	return f, h.fault
}

func (c *connection) welcome() {
	c.reader.Version, c.writer.Version = c.version, c.version
	c.reader.SetLimits(stomp.Limits{HeaderBytes: maxHeaderBytes, Headers: maxHeaders, Body: message.MaxBody})
	c.write(stomp.NewFrame(stomp.Connected,
		"version", string(c.version),
		"heart-beat", c.heartBeat.String(),
		"session", c.tag,
		"server", "jimsd/"+version.String()))
	_ = c.conn.SetDeadline(time.Time{})
	if c.life.Err() != nil {
		_ = c.conn.SetDeadline(time.Now()) // clearing the deadline may have undone an interruption
	}
}

func (c *connection) serve() stomp.Frame {
	ahead := newReadAhead(&c.server.readAhead)
	var helpers sync.WaitGroup
	helpers.Go(func() { c.readFrames(ahead) })
	if c.heartBeat.Send > 0 {
		helpers.Go(c.beat)
	}
	// What has been read is still applied after a stop, since its sender may have asked for no receipt.
	applying, giveUp := context.WithCancel(context.WithoutCancel(c.life))
	defer giveUp()
	context.AfterFunc(c.life, func() {
		select {
		case <-time.After(lastBatchTimeout):
			giveUp()
		case <-applying.Done():
		}
	})
	farewell := c.applyFrames(applying, ahead)
	c.stop(nil)
	ahead.close()
	helpers.Wait()
	for _, t := range c.transactions {
		t.discard()
	}
	for _, s := range c.subscriptions {
		s.halt()
	}
	if farewell.Command == stomp.Receipt {
		// The receipt for DISCONNECT also covers automatic acknowledgements.
		if _, err := c.client.Apply(applying, broker.Batch{}); err != nil {
			return errorFrame(farewell.Get("receipt-id"), err)
		}
	}
	return farewell
}

// readFailure returns what to tell a client whose frames cannot be read: nothing, if it has simply gone.
func (c *connection) readFailure(receipt string, err error) stomp.Frame {
	switch {
	case c.life.Err() != nil:
		err = context.Cause(c.life)
	case errors.Is(err, os.ErrDeadlineExceeded):
		err = refusal.New(refusal.Unavailable,
			"timed out waiting for CONNECT, for a heart-beat or for the rest of a frame")
	case errors.Is(err, io.EOF), errors.As(err, new(*net.OpError)):
		return stomp.Frame{}
	case errors.Is(err, io.ErrUnexpectedEOF):
		err = invalid("the last frame was cut short; a frame ends with a NUL byte")
	}
	return errorFrame(receipt, err)
}

func (c *connection) beat() {
	// Somewhat early, so that a busy moment does not make a beat late.
	ticks := time.Tick(c.heartBeat.Send * 3 / 4)
	for {
		select {
		case <-ticks:
		case <-c.life.Done():
			return
		}
		if c.writing.TryLock() { // otherwise a frame is on its way, which does as well
			_ = c.writer.Beat()
			c.writing.Unlock()
		}
	}
}

// write ignores failure: a client may send and leave without reading, and its frames still count.
func (c *connection) write(frames ...stomp.Frame) {
	if len(frames) == 0 {
		return
	}
	c.writing.Lock()
	defer c.writing.Unlock()
	for _, f := range frames {
		_ = c.writer.Write(f, nil)
	}
	_ = c.writer.Flush()
}

// part sends the last frame and hangs up. It first lets the client finish, since closing on unread input resets
// a connection, and the client would then never see why.
func (c *connection) part(farewell stomp.Frame) {
	defer c.conn.Close()
	if farewell.Command == "" {
		return
	}
	_ = c.conn.SetDeadline(time.Now().Add(partingTimeout))
	var body string
	if farewell.Command == stomp.Error {
		body = farewell.Get("message") + "\n"
		farewell.Add(stomp.ContentType, "text/plain;charset=utf-8")
		farewell.Add("content-length", strconv.Itoa(len(body)))
	}
	if c.writer.Write(farewell, strings.NewReader(body)) != nil || c.writer.Flush() != nil {
		return
	}
	half, ok := c.conn.(interface{ CloseWrite() error })
	if ok && half.CloseWrite() == nil {
		_, _ = io.Copy(io.Discard, c.conn)
	}
}
