package mesh

import (
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh/events"
	"github.com/jims-mesh/jims/internal/mesh/sessions"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// Grouping says how drafts that are published together belong together.
type Grouping struct {
	// Session makes them all or nothing, here and wherever they are delivered.
	Session bool
	// Timeout is how long a receiver waits for the rest of a session; zero means the longest of its TTLs.
	Timeout time.Duration
}

// Publish signs and stores drafts, which then wait for a commit. It returns how many: outside a session, those before
// the first that does not fit.
func (n *Locked) Publish(drafts []*Draft, grouping Grouping) (published int, err error) {
	if len(drafts) == 0 {
		return 0, nil
	}
	messages := make([]*message.Message, len(drafts))
	for i, d := range drafts {
		messages[i] = &d.message
	}
	fitting, roomErr := n.makeRoomFor(messages, grouping)
	if fitting == 0 {
		return 0, roomErr
	}
	messages = messages[:fitting]
	n.author.Number(messages)
	if grouping.Session && len(messages) > 1 {
		bindSession(messages, grouping.Timeout)
	}
	n.author.Sign(messages)
	entries, storeErr := n.storeOwn(drafts[:fitting])
	if storeErr != nil && grouping.Session {
		for _, e := range entries {
			n.Store.Remove(e, buffer.Undone)
		}
		return 0, storeErr
	}
	for i, e := range entries {
		n.note(events.Published, e, identity.ID{}, "")
		n.arrived(e, messages[i])
	}
	n.foreseeLeaving(entries)
	n.counters.Published += uint64(len(entries))
	if storeErr != nil {
		return len(entries), storeErr
	}
	return len(entries), roomErr
}

// foreseeLeaving has the commit of a few new messages also record that they have left, if a neighbour wants them. That
// saves the card a second commit a moment later.
func (n *Locked) foreseeLeaving(entries []*buffer.Entry) {
	const few = 16
	if len(entries) > few {
		return
	}
	for _, e := range entries {
		for p := range n.peers.all {
			if p.usable && p.wants(n, e.Stream) {
				n.Store.ForeseeSent(e)
				break
			}
		}
	}
}

// Unpublish takes back messages whose commit has failed.
func (n *Locked) Unpublish(ids []message.ID) {
	for _, id := range ids {
		if e := n.Store.Get(id); e != nil {
			n.Store.Remove(e, buffer.Undone)
		}
	}
	n.counters.Published -= uint64(len(ids))
}

// makeRoomFor returns how many of the messages fit.
func (n *Locked) makeRoomFor(messages []*message.Message, grouping Grouping) (fitting int, err error) {
	if grouping.Session {
		if err := checkSession(messages); err != nil {
			return 0, err
		}
	}
	sizes := mostSizes(messages, grouping)
	var toWrite int64
	for i, m := range messages {
		toWrite += sizes[i]
		if m.Chunked() {
			toWrite -= int64(m.Size) // a long body is on disk already
		}
	}
	if err := n.Store.Writable(toWrite); err != nil {
		return 0, err
	}
	return n.room.ForOwn(messages, sizes, grouping.Session)
}

// mostSizes returns the most that each message will take once it is signed.
func mostSizes(messages []*message.Message, grouping Grouping) (sizes []int64) {
	const (
		headerAndProof = 440 // at most, with a sealing key, a previous batch and a full batch's path
		partOverhead   = 25  // at most, beside its name and node
	)
	var sessionSize int
	if grouping.Session {
		parts := partsOf(messages)
		sessionSize = sessions.Overhead(parts) + partOverhead*len(parts)
	}
	for _, m := range messages {
		toCome := headerAndProof + len(m.Name) + 2*len(m.Source) + sessionSize
		sizes = append(sizes, buffer.SizeOf(m)+int64(toCome))
	}
	return sizes
}

func (n *Locked) storeOwn(drafts []*Draft) (entries []*buffer.Entry, err error) {
	now := n.Store.Now()
	for _, d := range drafts {
		m := &d.message
		deadline := now + m.Lifetime()
		e, err := n.Store.Add(buffer.Addition{Message: m, Deadline: deadline, Flags: buffer.Own, Spool: d.spool})
		if err != nil {
			return entries, err
		}
		d.spool = nil // it is the buffer's now
		n.receipts.StreamHeld(e.Stream)
		entries = append(entries, e)
	}
	return entries, nil
}

// publishControl is the node's controlmsg.Publisher.
func (n *Locked) publishControl(messages ...*message.Message) int {
	if n.Store.Writable(0) != nil {
		return 0
	}
	for _, m := range messages {
		m.Size = uint32(len(m.Body))
		m.Priority = message.MaxPriority
	}
	n.author.Number(messages)
	n.author.Sign(messages)
	for i, m := range messages {
		deadline := n.Store.Now() + m.Lifetime()
		e, err := n.Store.Add(buffer.Addition{Message: m, Deadline: deadline, Flags: buffer.Own})
		if err != nil {
			return i
		}
		if n.gathering.withholding && m.Kind.IsReceipt() {
			n.gathering.withhold(e, n.Store.Now())
		}
		n.arrived(e, m)
	}
	return len(messages)
}

// partsOf groups messages by destination.
func partsOf(messages []*message.Message) (parts []message.Part) {
	for _, m := range messages {
		at := partIndex(parts, m)
		if at < 0 {
			at = len(parts)
			parts = append(parts, message.Part{Name: m.Name, Node: m.Node, First: m.Seq})
		}
		parts[at].Count++
	}
	return parts
}

func partIndex(parts []message.Part, m *message.Message) int {
	sameDestination := func(p message.Part) bool { return p.Name == m.Name && slices.Equal(p.Node, m.Node) }
	return slices.IndexFunc(parts, sameDestination)
}

func checkSession(messages []*message.Message) error {
	if len(messages) > message.MaxSessionSize || len(partsOf(messages)) > message.MaxSessionParts {
		return fmt.Errorf("%w: a session may have %d messages to %d destinations; commit more often",
			ErrTooLarge, message.MaxSessionSize, message.MaxSessionParts)
	}
	return nil
}

// bindSession gives numbered messages the description of the session that they make.
func bindSession(messages []*message.Message, timeout time.Duration) {
	parts := partsOf(messages)
	session := &message.Session{
		Timeout: uint64(min(timeout, message.MaxTTL).Milliseconds()),
		Parts:   parts,
		Sizes:   make([]uint64, len(parts)),
	}
	for _, m := range messages {
		m.Session = session
		session.Sizes[partIndex(parts, m)] += uint64(len(m.Meta)) + uint64(m.Size)
		session.Priority = max(session.Priority, m.Priority)
		if timeout <= 0 {
			session.Timeout = max(session.Timeout, m.TTL)
		}
	}
}
