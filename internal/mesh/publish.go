package mesh

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// maxOwnStreams bounds the counters of one epoch; past it the node begins another.
const maxOwnStreams = 1 << 15

// ErrTooLarge reports a message or a session that is past a limit of the format.
var ErrTooLarge = errors.New("too large")

// numbers hands out the numbers of this epoch's messages.
type numbers struct {
	last   map[message.Route]uint32
	serial uint32
	signer *message.Signer
}

func (c *Core) beginEpoch() {
	c.history, c.numbers = c.options.BeginEpoch(), numbers{last: map[message.Route]uint32{}, signer: message.NewSigner(c.options.Identity)}
	c.recordRun()
}

// number makes messages this node's next.
func (c *Core) number(messages []*message.Message) {
	if len(c.numbers.last) >= maxOwnStreams || uint64(c.numbers.serial)+uint64(len(messages)) > math.MaxUint32 {
		c.beginEpoch()
	}
	wall, _ := c.options.Time.Wall()
	for _, m := range messages {
		m.Origin, m.Epoch, m.Timestamp = c.self, uint64(c.history.Current()), wall.UnixMilli()
		route := m.Route()
		c.numbers.last[route]++
		c.numbers.serial++
		m.Seq, m.Serial = c.numbers.last[route], c.numbers.serial
	}
}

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

// Discard frees a draft that will not be published. The caller does not hold the lock.
func (d *Draft) Discard() {
	if d.spool != nil {
		d.spool.Discard()
	}
}

// Draft reads a message's body, and seals the message if it is for another node's queue. It does not take the lock
// while it reads.
func (c *Core) Draft(out Outgoing, body io.Reader) (*Draft, error) {
	d := &Draft{message: message.Message{Header: message.Header{
		Kind: out.Kind, Name: out.Name, Priority: out.Priority, Transient: out.Transient, TTL: uint64(max(out.TTL.Milliseconds(), 1)),
		Source: out.Source,
	}}}
	var cipher message.Cipher
	if out.Kind == message.KindQueue {
		d.message.Node = out.Node[:]
		if out.Node != c.self {
			var err error
			if cipher, err = c.sealer.Seal(&d.message.Header); err != nil {
				return nil, err
			}
		}
	}
	if d.message.Meta = cipher.SealProperties(out.Properties); len(d.message.Meta) > message.MaxMeta {
		return nil, fmt.Errorf("%w: a message's properties may take %d KiB; move some to the body", ErrTooLarge, message.MaxMeta>>10)
	}
	space := c.chunkSpace.Get().(*[message.ChunkSize + 1]byte)
	defer c.chunkSpace.Put(space)
	n, err := readUpTo(body, space[:cipher.ChunkContent()+1])
	if err != nil {
		return nil, err
	}
	head := space[:n]
	if len(head) <= cipher.ChunkContent() {
		d.message.Body = bytes.Clone(cipher.SealChunk(0, head))
		d.message.Size = uint32(len(d.message.Body))
		return d, nil
	}
	if d.spool, err = c.store.NewSpool(); err != nil {
		return nil, err
	}
	if err := c.spoolBody(d, cipher, head, body); err != nil {
		d.Discard()
		return nil, err
	}
	return d, nil
}

// readUpTo fills a slice or reads to the end. io.ReadFull would hide a reader's own io.ErrUnexpectedEOF among short reads.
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

func (c *Core) spoolBody(d *Draft, cipher message.Cipher, head []byte, rest io.Reader) error {
	space, total := make([]byte, message.ChunkSize), 0
	for index := 0; ; index++ {
		content := space[:cipher.ChunkContent()]
		n := copy(content, head)
		head = head[n:]
		more, err := readUpTo(rest, content[n:])
		if n += more; err != nil {
			return err
		}
		if total += n; total > message.MaxBody {
			return fmt.Errorf("%w: a message's body may take %d MiB; split it", ErrTooLarge, message.MaxBody>>20)
		}
		if n > 0 {
			chunk := cipher.SealChunk(index, content[:n])
			d.message.Body, d.message.Size = message.AppendChunkHash(d.message.Body, chunk), d.message.Size+uint32(len(chunk))
			if err := c.checkUpload(int64(d.message.Size)); err != nil {
				return err
			}
			if err := d.spool.Append(chunk); err != nil {
				return err
			}
		}
		if n < len(content) {
			return d.spool.Finish()
		}
	}
}

// Grouping says how drafts that are published together belong together.
type Grouping struct {
	// Session makes them all or nothing, here and wherever they are delivered.
	Session bool
	// Timeout is how long a receiver waits for the rest of a session; zero means the longest of its TTLs.
	Timeout time.Duration
}

// Publish signs and stores drafts, and returns how many: outside a session, those before the first that does not fit.
// The caller holds the lock, and commits.
func (c *Core) Publish(drafts []*Draft, grouping Grouping) (published int, err error) {
	messages := make([]*message.Message, len(drafts))
	for i, d := range drafts {
		messages[i] = &d.message
	}
	if len(messages) == 0 {
		return 0, nil
	}
	if grouping.Session {
		if err := checkSession(messages); err != nil {
			return 0, err
		}
	}
	fitting, err := c.makeRoomFor(messages, grouping)
	if messages = messages[:fitting]; fitting == 0 {
		return 0, err
	}
	c.number(messages)
	if grouping.Session && len(messages) > 1 {
		bindSession(messages, grouping.Timeout)
	}
	c.numbers.signer.Sign(messages...)
	entries, storeErr := c.storeOwn(drafts[:fitting])
	if storeErr != nil {
		if err = storeErr; grouping.Session {
			for _, e := range entries {
				c.store.Remove(e, buffer.Undone)
			}
			return 0, err
		}
	}
	for i, e := range entries {
		c.note(events.Published, e, identity.ID{}, "")
		c.arrived(e, messages[i])
	}
	c.counters.Published += uint64(len(entries))
	return len(entries), err
}

// makeRoomFor returns how many of the messages fit.
func (c *Core) makeRoomFor(messages []*message.Message, grouping Grouping) (int, error) {
	sizes, total := mostSizes(messages, grouping)
	if err := c.store.Writable(total - spooledSize(messages)); err != nil {
		return 0, err
	}
	if c.plentiful(total) {
		c.census.discard()
		return len(messages), nil
	}
	requests := make([]request, len(messages))
	for i, m := range messages {
		requests[i] = request{size: sizes[i], parties: c.partiesOf(m, true)}
	}
	if !grouping.Session {
		return c.grant(requests)
	}
	whole := request{size: total}
	for _, r := range requests {
		for _, p := range r.parties {
			if !slices.Contains(whole.parties, p) {
				whole.parties = append(whole.parties, p)
			}
		}
	}
	granted, err := c.grant([]request{whole})
	return granted * len(messages), err
}

// grant makes room for requests in turn, and returns how many come before the first that does not fit.
func (c *Core) grant(requests []request) (granted int, err error) {
	now := c.store.Now()
	var ahead int64
	var blame party
	for _, r := range requests {
		var ok bool
		if blame, ok = c.fits(now, r, ahead); !ok {
			break
		}
		ahead += r.size
		granted++
	}
	if granted > 0 && !c.clearRoom(now, ahead, nil) {
		return 0, c.noRoom(now, ahead, party{})
	}
	for _, r := range requests[:granted] {
		c.census.add(r.size, r.parties)
	}
	if granted < len(requests) {
		return granted, c.noRoom(now, requests[granted].size, blame)
	}
	return granted, nil
}

// mostSizes returns the most that each message will take once it is signed, and their sum.
func mostSizes(messages []*message.Message, grouping Grouping) (sizes []int64, total int64) {
	const (
		headerAndProof = 440 // at most, with a sealing key, a previous batch and a full batch's path
		partOverhead   = 25  // at most, beside its name and node
	)
	var sessionSize int
	if grouping.Session {
		parts := partsOf(messages)
		sessionSize = sessionOverhead(parts) + partOverhead*len(parts)
	}
	for _, m := range messages {
		size := buffer.SizeOf(m) + int64(headerAndProof+len(m.Name)+2*len(m.Source)+sessionSize)
		sizes, total = append(sizes, size), total+size
	}
	return sizes, total
}

// spooledSize returns the bytes of the long bodies, which are on disk already.
func spooledSize(messages []*message.Message) (bytes int64) {
	for _, m := range messages {
		if m.Chunked() {
			bytes += int64(m.Size)
		}
	}
	return bytes
}

// Unpublish takes back messages whose commit has failed. The caller holds the lock.
func (c *Core) Unpublish(ids []message.ID) {
	for _, id := range ids {
		if e := c.store.Get(id); e != nil {
			c.store.Remove(e, buffer.Undone)
		}
	}
	c.counters.Published -= uint64(len(ids))
}

func (c *Core) storeOwn(drafts []*Draft) (entries []*buffer.Entry, err error) {
	now := c.store.Now()
	for _, d := range drafts {
		e, err := c.store.Add(buffer.Addition{Message: &d.message, Deadline: now + d.message.Lifetime(), Flags: buffer.Own, Spool: d.spool})
		if err != nil {
			return entries, err
		}
		if d.spool = nil; e.Stream.Node != c.self {
			e.Copy = c.policy.Originate(now, c.viewOf(now, e))
		}
		c.receipts.awaitPages(e.Stream)
		entries = append(entries, e)
	}
	return entries, nil
}

// publishControl signs and stores receipts or an announcement, and returns how many.
func (c *Core) publishControl(messages []*message.Message) int {
	if c.store.Writable(0) != nil {
		return 0
	}
	for _, m := range messages {
		m.Size, m.Priority = uint32(len(m.Body)), message.MaxPriority
	}
	c.number(messages)
	c.numbers.signer.Sign(messages...)
	for i, m := range messages {
		e, err := c.store.Add(buffer.Addition{Message: m, Deadline: c.store.Now() + m.Lifetime(), Flags: buffer.Own})
		if err != nil {
			return i
		}
		c.arrived(e, m)
	}
	return len(messages)
}

func partsOf(messages []*message.Message) (parts []message.Part) {
	for _, m := range messages {
		at := partIndex(parts, m)
		if at < 0 {
			at, parts = len(parts), append(parts, message.Part{Name: m.Name, Node: m.Node, First: m.Seq})
		}
		parts[at].Count++
	}
	return parts
}

func partIndex(parts []message.Part, m *message.Message) int {
	return slices.IndexFunc(parts, func(p message.Part) bool { return p.Name == m.Name && slices.Equal(p.Node, m.Node) })
}

func checkSession(messages []*message.Message) error {
	if len(messages) > message.MaxSessionSize || len(partsOf(messages)) > message.MaxSessionParts {
		return fmt.Errorf("%w: a session may have %d messages to %d destinations; commit more often",
			ErrTooLarge, message.MaxSessionSize, message.MaxSessionParts)
	}
	return nil
}

func bindSession(messages []*message.Message, timeout time.Duration) {
	session := &message.Session{Timeout: uint64(min(timeout, message.MaxTTL).Milliseconds()), Parts: partsOf(messages)}
	session.Sizes = make([]uint64, len(session.Parts))
	for _, m := range messages {
		session.Sizes[partIndex(session.Parts, m)] += uint64(len(m.Meta)) + uint64(m.Size)
		if m.Session, session.Priority = session, max(session.Priority, m.Priority); timeout <= 0 {
			session.Timeout = max(session.Timeout, m.TTL)
		}
	}
}
