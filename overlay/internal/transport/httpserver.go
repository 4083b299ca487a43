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
		Handler:           &httpHandler{self: self, accept: accept, sessions: map[sessionKey]*httpSession{}},
		ReadHeaderTimeout: GreetingTimeout,
		IdleTimeout:       maxPollWait,
		MaxHeaderBytes:    maxHTTPHeader,
		ErrorLog:          slog.NewLogLogger(slog.DiscardHandler, slog.LevelDebug),
	}
}

type sessionKey struct {
	peer  id.ID
	token string
}

type httpHandler struct {
	self   id.ID
	accept func(Conn)

	mu       sync.Mutex
	sessions map[sessionKey]*httpSession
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
	if session := h.enter(w, r, peer); session != nil {
		defer h.leave(session)
		session.deliver(m)
	}
}

func (h *httpHandler) poll(w http.ResponseWriter, r *http.Request) {
	peer, err := id.Parse(strings.TrimPrefix(r.URL.Path, "/"))
	fields := strings.SplitN(r.URL.RawQuery, ",", 3)
	if err != nil || len(fields) != 3 {
		http.Error(w, "a poll is GET /PEER?WAIT,EXTRA_WAIT,ADDRESS", http.StatusBadRequest)
		return
	}
	session := h.enter(w, r, peer)
	if session == nil {
		return
	}
	defer h.leave(session)
	// A resumed poll only repeats the destination that the first one called.
	if m := call(Virtual(peer), fields[2]); m != nil && r.Header.Get(resumeHeader) == "" {
		session.deliver(m)
	}
	w.Header().Set("Content-Type", contentType)
	control := http.NewResponseController(w)
	timeout := time.NewTimer(pollDuration(fields[0]))
	defer timeout.Stop()
	for sent := range maxPerPoll {
		select {
		case encoded := <-session.outgoing:
			_ = control.SetWriteDeadline(time.Now().Add(maxPollWait + postTimeout))
			if _, err := w.Write(encoded); err != nil || control.Flush() != nil || strings.HasPrefix(fields[1], "-") {
				return
			}
			if sent == 0 {
				timeout.Reset(pollDuration(fields[1]))
			}
		case <-timeout.C:
			return
		case <-r.Context().Done():
			return
		case <-session.closed:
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

// enter finds or makes the request's session and holds it open, or answers with an error and returns nil.
func (h *httpHandler) enter(w http.ResponseWriter, r *http.Request, peer id.ID) *httpSession {
	key := sessionKey{peer, r.Header.Get(sessionHeader)}
	h.mu.Lock()
	session, known := h.sessions[key]
	if !known && (len(h.sessions) == MaxConnections || r.Header.Get(resumeHeader) != "") {
		h.mu.Unlock()
		http.Error(w, "this session has ended, or there is no room for it: connect again", http.StatusServiceUnavailable)
		return nil
	}
	if !known {
		session = &httpSession{
			handler: h, key: key,
			ends:     Ends{Peer: peer, Local: Virtual(h.self), Remote: "http://" + r.RemoteAddr},
			incoming: make(chan message.Message), outgoing: make(chan []byte), closed: make(chan struct{}),
		}
		session.idle = time.AfterFunc(pollGrace, func() { session.Close() })
		h.sessions[key] = session
	}
	session.requests++
	session.idle.Stop()
	h.mu.Unlock()
	if !known {
		h.accept(session)
	}
	return session
}

func (h *httpHandler) leave(session *httpSession) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if session.requests--; session.requests == 0 && h.sessions[session.key] == session {
		session.idle.Reset(pollGrace)
	}
}

type httpSession struct {
	handler  *httpHandler
	key      sessionKey
	ends     Ends
	incoming chan message.Message
	outgoing chan []byte
	closed   chan struct{}

	// Guarded by handler.mu.
	requests int
	idle     *time.Timer
}

func (s *httpSession) deliver(m message.Message) {
	select {
	case s.incoming <- m:
	case <-s.closed:
	}
}

func (s *httpSession) Ends() Ends { return s.ends }

func (s *httpSession) Read() (message.Message, error) {
	select {
	case m := <-s.incoming:
		return m, nil
	case <-s.closed:
		return nil, io.EOF
	}
}

func (s *httpSession) Write(encoded []byte) error {
	select {
	case s.outgoing <- encoded:
		return nil
	case <-s.closed:
		return net.ErrClosed
	}
}

func (s *httpSession) Close() error {
	s.handler.mu.Lock()
	defer s.handler.mu.Unlock()
	if s.handler.sessions[s.key] == s {
		delete(s.handler.sessions, s.key)
		s.idle.Stop()
		close(s.closed)
	}
	return nil
}
