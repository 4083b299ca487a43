package mesh

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// ErrTooLarge reports a message or a session that is past a limit of the format.
var ErrTooLarge = errors.New("too large")

// headSpace has room for one chunk and a byte, which shows whether a body is longer.
type headSpace [message.ChunkSize + 1]byte

var headSpaces = sync.Pool{New: func() any { return new(headSpace) }}

// Outgoing is what a program says about a message.
type Outgoing struct {
	Kind       message.Kind
	Name       string
	Node       identity.ID // a queue's
	Priority   uint8
	Transient  bool
	TTL        time.Duration
	Properties []message.Property
	Source     []byte // see message.Header
}

// Draft is a message that is ready to publish. A long body is already on disk.
type Draft struct {
	message message.Message
	spool   *buffer.Spool
}

// ID is the message's ID, once it is published.
func (d *Draft) ID() message.ID { return d.message.ID }

// Memory is how many bytes the draft keeps in memory.
func (d *Draft) Memory() int { return len(d.message.Meta) + len(d.message.Body) }

// Discard frees a draft that will not be published.
func (d *Draft) Discard() {
	if d.spool != nil {
		d.spool.Discard()
	}
}

// Draft reads a message's body, and seals the message if it is for another node's queue. The rest of the node goes on
// while it reads.
func (c *Core) Draft(out Outgoing, body io.Reader) (*Draft, error) {
	d := new(Draft)
	m := &d.message
	m.Header = message.Header{
		Kind:      out.Kind,
		Name:      out.Name,
		Priority:  out.Priority,
		Transient: out.Transient,
		TTL:       uint64(max(out.TTL.Milliseconds(), 1)),
		Source:    out.Source,
	}
	var cipher message.Cipher
	var err error
	if out.Kind == message.KindQueue {
		m.Node = out.Node[:]
	}
	if out.Kind == message.KindQueue && out.Node != c.self {
		if cipher, err = c.sealer.Seal(&m.Header); err != nil {
			return nil, err
		}
	}
	m.Meta = cipher.SealProperties(out.Properties)
	if len(m.Meta) > message.MaxMeta {
		return nil, fmt.Errorf("%w: a message's properties may take %d KiB; move some to the body",
			ErrTooLarge, message.MaxMeta>>10)
	}
	if err := c.readBody(d, cipher, body); err != nil {
		d.Discard()
		return nil, err
	}
	return d, nil
}

func (c *Core) readBody(d *Draft, cipher message.Cipher, body io.Reader) error {
	space := headSpaces.Get().(*headSpace)
	defer headSpaces.Put(space)
	length, err := readUpTo(body, space[:cipher.ChunkContent()+1])
	if err != nil {
		return err
	}
	head := space[:length]
	if length <= cipher.ChunkContent() {
		d.message.Body = bytes.Clone(cipher.SealChunk(0, head))
		d.message.Size = uint32(len(d.message.Body))
		return nil
	}
	if d.spool, err = c.store.NewSpool(); err != nil {
		return err
	}
	return c.spoolBody(d, cipher, io.MultiReader(bytes.NewReader(head), body))
}

// readUpTo fills a slice or reads to the end. io.ReadFull would hide a reader's own io.ErrUnexpectedEOF among short
// reads.
func readUpTo(r io.Reader, into []byte) (n int, err error) {
	for n < len(into) && err == nil {
		var more int
		more, err = r.Read(into[n:])
		n += more
	}
	if errors.Is(err, io.EOF) {
		return n, nil
	}
	return n, err
}

// spoolBody writes a long body to disk. The message itself gets the hashes of the chunks.
func (c *Core) spoolBody(d *Draft, cipher message.Cipher, body io.Reader) error {
	space := make([]byte, message.ChunkSize)
	total := 0
	for index := 0; ; index++ {
		content := space[:cipher.ChunkContent()]
		length, err := readUpTo(body, content)
		if err != nil {
			return err
		}
		total += length
		if total > message.MaxBody {
			return fmt.Errorf("%w: a message's body may take %d MiB; split it", ErrTooLarge, message.MaxBody>>20)
		}
		if length > 0 {
			if err := c.spoolChunk(d, cipher.SealChunk(index, content[:length])); err != nil {
				return err
			}
		}
		if length < len(content) {
			return d.spool.Finish()
		}
	}
}

func (c *Core) spoolChunk(d *Draft, chunk []byte) error {
	d.message.Body = message.AppendChunkHash(d.message.Body, chunk)
	d.message.Size += uint32(len(chunk))
	if err := Get(c, func(n *Locked) error { return n.room.CheckUpload(int64(d.message.Size)) }); err != nil {
		return err
	}
	return d.spool.Append(chunk)
}
