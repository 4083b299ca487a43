package transport

import (
	"bufio"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/millis"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
)

const (
	maxHTTPHeader = 8 << 10
	maxPollWait   = 2 * time.Minute
	// maxPerPoll bounds a response, which a proxy may hold whole and which Wireshark decodes by recursion.
	maxPerPoll = 16
	// pollGrace is how long a client may go without a request before it counts as gone.
	pollGrace = 10 * time.Second
)

// NewHTTPServer returns a server that turns each client's polls and posts into one Conn, given to accept.
func NewHTTPServer(self id.ID, accept func(Conn)) *http.Server {
	return &http.Server{
		Handler:           &httpHandler{self: self, accept: accept, conns: map[connKey]*httpConn{}},
		ReadHeaderTimeout: GreetingTimeout,
		IdleTimeout:       maxPollWait,
		MaxHeaderBytes:    maxHTTPHeader,
		ErrorLog:          slog.NewLogLogger(slog.DiscardHandler, slog.LevelDebug),
	}
}

type connKey struct {
	peer  id.ID
	token string
}

type httpHandler struct {
	self   id.ID
	accept func(Conn)

	mu    sync.Mutex
	conns map[connKey]*httpConn
}

func (h *httpHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	switch {
	case r.Method == http.MethodPost:
		h.post(w, r)
	case r.Method != http.MethodGet:
		http.Error(w, "a JXTA peer takes GET and POST only", http.StatusMethodNotAllowed)
	case r.URL.Path == "/":
		w.Header().Set("Content-Type", "text/plain;charset=UTF-8")
		_, _ = io.WriteString(w, h.self.Unique())
	default:
		h.poll(w, r)
	}
}

func (h *httpHandler) post(w http.ResponseWriter, r *http.Request) {
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(postTimeout))
	m, err := message.Read(bufio.NewReader(r.Body))
	var peer id.ID
	if err == nil {
		peer, err = PeerOf(m.Text(message.JXTA, names.SourceAddress))
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	if conn := h.enter(w, r, peer); conn != nil {
		defer h.leave(conn)
		conn.deliver(m)
	}
}

func (h *httpHandler) poll(w http.ResponseWriter, r *http.Request) {
	peer, err := id.Parse(strings.TrimPrefix(r.URL.Path, "/"))
	fields := strings.SplitN(r.URL.RawQuery, ",", 3)
	if err != nil || len(fields) != 3 {
		http.Error(w, "a poll is GET /PEER?WAIT,EXTRA_WAIT,ADDRESS", http.StatusBadRequest)
		return
	}
	conn := h.enter(w, r, peer)
	if conn == nil {
		return
	}
	defer h.leave(conn)
	// A resumed poll only repeats the destination that the first one called.
	if m := call(Virtual(peer), fields[2]); m != nil && r.Header.Get(resumeHeader) == "" {
		conn.deliver(m)
	}
	w.Header().Set("Content-Type", contentType)
	control := http.NewResponseController(w)
	timeout := time.NewTimer(pollDuration(fields[0]))
	defer timeout.Stop()
	for sent := range maxPerPoll {
		select {
		case encoded := <-conn.outgoing:
			_ = control.SetWriteDeadline(time.Now().Add(maxPollWait + postTimeout))
			noExtraWait := strings.HasPrefix(fields[1], "-")
			if _, err := w.Write(encoded); err != nil || control.Flush() != nil || noExtraWait {
				return
			}
			if sent == 0 {
				timeout.Reset(pollDuration(fields[1]))
			}
		case <-timeout.C:
			return
		case <-r.Context().Done():
			return
		case <-conn.closed:
			return
		}
	}
}

// pollDuration reads a wait, in which zero asks for as long as possible.
func pollDuration(text string) time.Duration {
	if wait := millis.Parse(text, maxPollWait); wait > 0 {
		return wait
	}
	return maxPollWait
}

// enter finds or makes the request's connection and holds it open, or answers with an error and returns nil.
func (h *httpHandler) enter(w http.ResponseWriter, r *http.Request, peer id.ID) *httpConn {
	key := connKey{peer, r.Header.Get(tokenHeader)}
	h.mu.Lock()
	conn, known := h.conns[key]
	if !known && (len(h.conns) == MaxConnections || r.Header.Get(resumeHeader) != "") {
		h.mu.Unlock()
		http.Error(w, "this session has ended, or there is no room for it: connect again",
			http.StatusServiceUnavailable)
		return nil
	}
	if !known {
		conn = &httpConn{
			handler:  h,
			key:      key,
			ends:     Ends{Peer: peer, Local: Virtual(h.self), Remote: "http://" + r.RemoteAddr},
			incoming: make(chan message.Message),
			outgoing: make(chan []byte),
			closed:   make(chan struct{}),
		}
		conn.idle = time.AfterFunc(pollGrace, func() { conn.Close() })
		h.conns[key] = conn
	}
	conn.requests++
	conn.idle.Stop()
	h.mu.Unlock()
	if !known {
		h.accept(conn)
	}
	return conn
}

func (h *httpHandler) leave(conn *httpConn) {
	h.mu.Lock()
	defer h.mu.Unlock()
	conn.requests--
	if conn.requests == 0 && h.conns[conn.key] == conn {
		conn.idle.Reset(pollGrace)
	}
}

// httpConn is one client's polls and posts, as a Conn.
type httpConn struct {
	handler  *httpHandler
	key      connKey
	ends     Ends
	incoming chan message.Message
	outgoing chan []byte
	closed   chan struct{}

	// Guarded by handler.mu.
	requests int
	idle     *time.Timer
}

func (c *httpConn) deliver(m message.Message) {
	select {
	case c.incoming <- m:
	case <-c.closed:
	}
}

func (c *httpConn) Ends() Ends { return c.ends }

func (c *httpConn) Read() (message.Message, error) {
	select {
	case m := <-c.incoming:
		return m, nil
	case <-c.closed:
		return nil, io.EOF
	}
}

func (c *httpConn) Write(encoded []byte) error {
	select {
	case c.outgoing <- encoded:
		return nil
	case <-c.closed:
		return net.ErrClosed
	}
}

func (c *httpConn) Close() error {
	c.handler.mu.Lock()
	defer c.handler.mu.Unlock()
	if c.handler.conns[c.key] == c {
		delete(c.handler.conns, c.key)
		c.idle.Stop()
		close(c.closed)
	}
	return nil
}
