// Package stompd serves STOMP to programs, on top of the broker. docs/stomp.md describes what it speaks.
//
// On each connection one goroutine reads frames ahead and another applies whatever has gathered as one batch, so
// pipelined sends share a signature and a sync. Each subscription has a goroutine that writes its messages.
package stompd

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
)

// The limits of docs/limits.md.
const (
	maxHeaderBytes      = 60 << 10
	maxConnectBytes     = 4 << 10
	maxHeaders          = 256
	maxIDLength         = 255 // of a subscription or a transaction
	maxSubscriptions    = 1024
	maxTransactions     = 16
	maxUncommittedAcks  = 100000 // over all connections
	maxBeingTurnedAway  = 16
	connectTimeout      = 10 * time.Second
	bodyTimeout         = time.Minute
	partingTimeout      = 2 * time.Second
	shortestHeartBeat   = 500 * time.Millisecond
	missedBeats         = 3
	wrongPasswordPause  = 250 * time.Millisecond
	acceptFailurePause  = 100 * time.Millisecond
	lastBatchTimeout    = 10 * time.Second
	readAheadBytes      = 512 << 10
	totalReadAheadBytes = 8 << 20
)

// Server serves one broker on any number of listeners.
type Server struct {
	broker          *broker.Broker
	maxConnections  int
	log             *slog.Logger
	clients         atomic.Int64
	uncommittedAcks atomic.Int64
	readAhead       atomic.Int64 // bytes, over all connections

	mu    sync.Mutex
	named map[string]*connection // by connection-id
}

// New returns a server that admits maxConnections clients on each listener.
func New(b *broker.Broker, maxConnections int, log *slog.Logger) *Server {
	return &Server{broker: b, maxConnections: maxConnections, log: log, named: map[string]*connection{}}
}

// Clients counts the programs that are connected.
func (s *Server) Clients() int { return int(s.clients.Load()) }

// Serve accepts clients until ctx ends. It closes the listener, and returns once every connection has finished.
func (s *Server) Serve(ctx context.Context, listener net.Listener, access Access) error {
	var connections sync.WaitGroup
	defer connections.Wait()
	defer listener.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { listener.Close() })
	admitted := make(chan struct{}, s.maxConnections)
	turnedAway := make(chan struct{}, maxBeingTurnedAway)
	start := func(slots chan struct{}, run func()) bool {
		select {
		case slots <- struct{}{}:
			connections.Go(func() {
				run()
				<-slots
			})
			return true
		default:
			return false
		}
	}
	for {
		conn, err := listener.Accept()
		switch {
		case err != nil && ctx.Err() != nil:
			return nil //nolint:nilerr // the listener was closed on purpose
		case errors.Is(err, net.ErrClosed):
			return err
		case err != nil:
			s.log.Warn("cannot accept a STOMP client", "error", err)
			time.Sleep(acceptFailurePause)
		case start(admitted, func() { s.newConnection(ctx, conn).run(access) }):
		case start(turnedAway, func() { s.turnAway(ctx, conn) }):
		default:
			conn.Close()
		}
	}
}

func (s *Server) turnAway(ctx context.Context, conn net.Conn) {
	c := s.newConnection(ctx, conn)
	defer c.stop(nil)
	_ = conn.SetReadDeadline(time.Now().Add(partingTimeout)) // for a TLS handshake
	why := refusal.New(refusal.Limit,
		"this node has %d clients already; close some, or raise stomp.max_connections", s.maxConnections)
	c.part(errorFrame("", why))
}

// supersede ends the connection that had this one's ID, whose client has given up on it, and waits for it to let go.
func (s *Server) supersede(id string, c *connection) (forget func()) {
	s.mu.Lock()
	old := s.named[id]
	s.named[id] = c
	s.mu.Unlock()
	if old != nil {
		old.stop(refusal.New(refusal.InUse, "another connection has taken this connection-id"))
		<-old.released
	}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.named[id] == c {
			delete(s.named, id)
		}
	}
}
