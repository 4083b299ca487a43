package link

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/flynn/noise"

	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message/identity"
)

const (
	// recordContent is what one record carries. A cut loses the record in flight, so they are kept short.
	recordContent = 16 << 10
	// Each record has its length before it, in lengthSize bytes.
	lengthSize = 2
	maxRecord  = 1<<16 - 1
	// leastSpace is the size of a connection's first space for reading.
	leastSpace = 512
	// writePatience is how many times longer than a read a write may wait.
	writePatience = 10
	// patientTrips is how many round trips a read waits on top of its patience.
	patientTrips = 4
)

// Gauge is a stream that measures its link.
type Gauge interface {
	// Portion returns how many bytes the link takes in a small part of a second.
	Portion() int
	RoundTrip() time.Duration
	// Delivered returns how many of the bytes written have arrived.
	Delivered() int64
}

// Watchful is a stream on which the peer itself answers every packet, and which recovers at once from any silence.
type Watchful interface {
	// LastHeard returns when any packet last came.
	LastHeard() time.Time
	// Nudge tells it that the peer is in range.
	Nudge()
}

// Conn is an encrypted stream to a known peer. One goroutine may read while another writes.
type Conn struct {
	Peer  identity.ID
	Epoch identity.Epoch
	// Abilities are those that both ends have.
	Abilities wire.Abilities
	// Gauge and Watchful are the underlying stream, each if it is one.
	Gauge    Gauge
	Watchful Watchful

	raw                net.Conn
	patience           time.Duration
	sending, receiving *noise.CipherState
	space              []byte // for what has been read
	buffered           []byte // the part of it that is not yet decrypted
	plain              []byte // the part that is decrypted, and not yet returned by Read
	outgoing           []byte
	sent, received     atomic.Int64
	waitingSince       atomic.Pointer[time.Time]
}

func newConn(raw net.Conn, self Self) *Conn {
	c := &Conn{raw: raw, patience: self.Patience, Abilities: self.Abilities}
	c.Gauge, _ = raw.(Gauge)
	c.Watchful, _ = raw.(Watchful)
	return c
}

// SetPatience replaces that of the handshake. It must come before any Read or Write.
func (c *Conn) SetPatience(patience time.Duration) { c.patience = patience }

// readDeadline returns when to give up a read that began to wait at some time.
func (c *Conn) readDeadline(since time.Time) time.Time {
	if c.Watchful != nil && c.Watchful.LastHeard().After(since) {
		since = c.Watchful.LastHeard()
	}
	if c.Gauge != nil {
		since = since.Add(patientTrips * c.Gauge.RoundTrip())
	}
	return since.Add(c.patience)
}

// Bytes returns how many bytes have been sent and received, the handshake's too.
func (c *Conn) Bytes() (sent, received int64) { return c.sent.Load(), c.received.Load() }

// Silence returns for how long a read has been waiting for the peer.
func (c *Conn) Silence() time.Duration {
	if since := c.waitingSince.Load(); since != nil {
		return time.Since(*since)
	}
	return 0
}

// Close closes the underlying stream.
func (c *Conn) Close() error { return c.raw.Close() }

func (c *Conn) Read(into []byte) (int, error) {
	for len(c.plain) == 0 {
		if err := c.open(); err != nil {
			return 0, err
		}
	}
	n := copy(into, c.plain)
	c.plain = c.plain[n:]
	return n, nil
}

// open decrypts the next record in place.
func (c *Conn) open() error {
	record, err := c.readRecord(maxRecord)
	if err == nil {
		c.plain, err = c.receiving.Decrypt(record[:0], nil, record)
	}
	return err
}

func (c *Conn) Write(content []byte) (int, error) {
	c.outgoing = c.outgoing[:0]
	for part := range slices.Chunk(content, c.recordSize()) {
		start := len(c.outgoing)
		c.outgoing = append(c.outgoing, 0, 0) // for the length
		var err error
		if c.outgoing, err = c.sending.Encrypt(c.outgoing, nil, part); err != nil {
			return 0, err
		}
		setLength(c.outgoing[start:])
	}
	if err := c.write(c.outgoing); err != nil {
		return 0, err
	}
	return len(content), nil
}

// recordSize is less on a slow link, since nothing of a record can be read until all of it has come.
func (c *Conn) recordSize() int {
	if c.Gauge == nil {
		return recordContent
	}
	return min(2*c.Gauge.Portion(), recordContent)
}

// setLength fills in the length with which a record begins, and returns the record.
func setLength(record []byte) []byte {
	binary.BigEndian.PutUint16(record, uint16(len(record)-lengthSize))
	return record
}

func (c *Conn) write(b []byte) error {
	// A peer may go on sending while it reads nothing, so a write needs a deadline of its own.
	_ = c.raw.SetWriteDeadline(time.Now().Add(writePatience * c.patience))
	n, err := c.raw.Write(b)
	c.sent.Add(int64(n))
	return err
}

func (c *Conn) readRecord(limit int) ([]byte, error) {
	if err := c.fill(lengthSize); err != nil {
		return nil, err
	}
	length := int(binary.BigEndian.Uint16(c.consume(lengthSize)))
	if length > limit {
		return nil, fmt.Errorf("a record of %d bytes, where %d is the most", length, limit)
	}
	if err := c.fill(length); err != nil {
		return nil, err
	}
	return c.consume(length), nil
}

func (c *Conn) consume(n int) []byte {
	taken := c.buffered[:n:n]
	c.buffered = c.buffered[n:]
	return taken
}

// fill reads until n bytes are buffered. The space grows with the records, so a connection that says little costs
// little.
func (c *Conn) fill(n int) error {
	if len(c.buffered) >= n {
		return nil
	}
	if len(c.space) < n+lengthSize {
		c.space = make([]byte, max(2*n, leastSpace))
	}
	kept := copy(c.space, c.buffered)
	c.buffered = c.space[:kept]
	defer c.waitingSince.Store(nil)
	for len(c.buffered) < n {
		more, err := c.read(c.space[len(c.buffered):])
		c.buffered = c.space[:len(c.buffered)+more]
		c.received.Add(int64(more))
		if err != nil && len(c.buffered) < n {
			return err
		}
	}
	return nil
}

// read waits for as long as the peer shows signs of life.
func (c *Conn) read(into []byte) (int, error) {
	since := time.Now()
	c.waitingSince.Store(&since)
	for {
		_ = c.raw.SetReadDeadline(c.readDeadline(since)) // a stream without deadlines is ended by its owner
		n, err := c.raw.Read(into)
		mayBeAlive := c.Watchful != nil && n == 0 && errors.Is(err, os.ErrDeadlineExceeded)
		if !mayBeAlive || !time.Now().Before(c.readDeadline(since)) {
			return n, err
		}
	}
}
