package link

import (
	"encoding/binary"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/flynn/noise"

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
)

// Conn is an encrypted stream to a known peer. One goroutine may read while another writes.
type Conn struct {
	Peer  identity.ID
	Epoch identity.Epoch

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
	for part := range slices.Chunk(content, recordContent) {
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
		now := time.Now()
		c.waitingSince.Store(&now)
		_ = c.raw.SetReadDeadline(now.Add(c.patience)) // a stream without deadlines is ended by its owner
		more, err := c.raw.Read(c.space[len(c.buffered):])
		c.buffered = c.space[:len(c.buffered)+more]
		c.received.Add(int64(more))
		if err != nil && len(c.buffered) < n {
			return err
		}
	}
	return nil
}
