package broker

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/seqset"
	"github.com/jims-mesh/jims/internal/topic"
)

// maxPublishedRanges bounds what a connection remembers of its own messages, for no-local with start:all.
const maxPublishedRanges = 4096

// sendOverhead is about what a send takes in memory beside its properties and body.
const sendOverhead = 512

// Client is one program's connection.
type Client struct {
	broker    *Broker
	id        string
	consumers map[*Consumer]struct{}
	published seqset.Set // serials
	closed    bool
}

// Connect admits a program. A client ID, if it gives one, names its durable subscriptions and must not be in use.
func (b *Broker) Connect(clientID string) (*Client, error) {
	if len(clientID) > MaxName {
		return nil, fmt.Errorf("%w: a client-id may have %d bytes", ErrInvalid, MaxName)
	}
	if strings.HasPrefix(clientID, RelayPrefix) {
		return nil, fmt.Errorf("%w: a client-id that begins with %s is a gateway's; choose another", ErrInvalid, RelayPrefix)
	}
	return b.connect(clientID)
}

func (b *Broker) connect(clientID string) (*Client, error) {
	b.core.Lock()
	defer b.core.Unlock()
	if b.clientIDs[clientID] != nil {
		return nil, fmt.Errorf("%w: a client with the ID %q is already connected; close it or choose another ID", ErrInUse, clientID)
	}
	c := &Client{broker: b, id: clientID, consumers: map[*Consumer]struct{}{}}
	if clientID != "" {
		b.clientIDs[clientID] = c
	}
	return c, nil
}

// Close ends the client's subscriptions, and makes what they had not acknowledged available again.
func (c *Client) Close() {
	c.broker.core.Lock()
	defer c.broker.core.Unlock()
	if c.closed {
		return
	}
	for consumer := range c.consumers {
		consumer.close()
	}
	c.closed = true
	delete(c.broker.clientIDs, c.id)
}

// Outgoing is what a program says about a message.
type Outgoing struct {
	Destination string
	Persistent  bool
	Priority    uint8
	// TTL is the default when zero, and is cut to message.MaxTTL.
	TTL     time.Duration
	DedupID string
	// Transacted marks a send that will wait for a commit, and so counts against maxPreparedMemory. The caller
	// bounds the others.
	Transacted bool
	// Properties has the other headers, correlation-id, reply-to, type and content-type among them.
	Properties []message.Property

	source []byte
}

// Send is a message that has been read and checked, and waits for Apply or Discard.
type Send struct {
	// ID is set by Apply. For a repeated dedup-id it is the earlier message's, and Duplicate is set.
	ID        message.ID
	Duplicate bool

	broker  *Broker
	draft   *mesh.Draft
	dedup   *dedupKey
	counted int64 // against maxPreparedMemory
}

// Prepare checks a message and reads its body, to disk if that is long. After an error the body may be partly read.
func (c *Client) Prepare(out Outgoing, body io.Reader) (*Send, error) {
	b := c.broker
	routed, err := b.route(out)
	if err != nil {
		return nil, err
	}
	draft, err := b.core.Draft(routed, body)
	if err != nil {
		return nil, err
	}
	s := &Send{broker: b, draft: draft}
	if out.Transacted {
		s.counted = int64(draft.Memory()) + sendOverhead
	}
	if b.prepared.Add(s.counted) > maxPreparedMemory && out.Transacted {
		s.Discard()
		return nil, fmt.Errorf("%w: uncommitted messages of up to 64 KiB each may take %d MiB in all; commit more often", ErrLimit, maxPreparedMemory>>20)
	}
	if out.DedupID != "" {
		key := newDedupKey(out.Destination, out.DedupID)
		s.dedup = &key
	}
	return s, nil
}

func (b *Broker) route(out Outgoing) (routed mesh.Outgoing, err error) {
	d, err := ParseDestination(out.Destination)
	if err != nil {
		return routed, err
	}
	switch err := topic.CheckName(d.Name); {
	case err != nil:
		return routed, fmt.Errorf("%w: %w", ErrInvalid, err)
	case out.Priority > message.MaxPriority || out.TTL < 0:
		return routed, fmt.Errorf("%w: a priority is from 0 to %d, and a TTL cannot be negative", ErrInvalid, message.MaxPriority)
	case len(out.DedupID) > MaxName:
		return routed, fmt.Errorf("%w: a dedup-id may have %d bytes", ErrInvalid, MaxName)
	case out.TTL == 0:
		out.TTL = b.options.DefaultTTL
	}
	if err := b.declared(d); err != nil {
		return routed, err
	}
	routed = mesh.Outgoing{
		Kind: message.KindTopic, Name: d.Name, Priority: out.Priority, Transient: !out.Persistent, TTL: min(out.TTL, message.MaxTTL), Properties: out.Properties,
		Source: out.source,
	}
	if d.Queue {
		if routed.Kind, routed.Node = message.KindQueue, b.core.ID(); d.Node != "" {
			routed.Node, err = b.core.Resolve(d.Node)
		}
	}
	return routed, err
}

// Memory is how many bytes the send keeps in memory until it is applied.
func (s *Send) Memory() int { return s.draft.Memory() }

// Discard frees a send that will not be applied. It does nothing the second time, or after Apply.
func (s *Send) Discard() {
	if s.draft != nil {
		s.broker.prepared.Add(-s.counted)
		s.draft.Discard()
		s.draft = nil
	}
}

// Batch is sends and acknowledgements that share a signature and a sync.
type Batch struct {
	Sends []*Send
	Acks  []Ack
	// Transaction makes the batch all or nothing, and its sends a session on the mesh.
	Transaction bool
	// SessionTimeout is how long a receiver waits for the rest of the session; zero means its longest TTL.
	SessionTimeout time.Duration
}

// Apply carries out a batch and returns, once that is on disk, how many of its sends were stored. Outside a
// transaction those are the ones before the first that failed, and the acknowledgements take effect regardless.
// Acknowledgements alone succeed even when the disk fails, so that deliveries go on; the health board then says so.
// Every send is used up.
func (c *Client) Apply(ctx context.Context, batch Batch) (stored int, err error) {
	defer func() {
		for _, s := range batch.Sends {
			s.Discard()
		}
	}()
	if len(batch.Acks) > MaxAcksInOneCommit {
		return 0, fmt.Errorf("%w: a transaction may have %d acknowledgements; commit more often", ErrLimit, MaxAcksInOneCommit)
	}
	commit, stored, err := c.apply(batch)
	if commit == nil {
		return 0, err
	}
	if diskErr := commit.Wait(ctx); diskErr != nil && (stored > 0 || ctx.Err() != nil) {
		return 0, diskErr
	}
	return stored, err
}

func (c *Client) apply(batch Batch) (commit *buffer.Commit, stored int, err error) {
	b := c.broker
	b.core.Lock()
	defer b.core.Unlock()
	if c.closed {
		return nil, 0, fmt.Errorf("%w: the connection", ErrClosed)
	}
	if err := b.checkAcks(batch); err != nil {
		return nil, 0, err
	}
	if stored, err = c.publish(batch); err != nil && batch.Transaction {
		return nil, 0, err
	}
	for _, ack := range batch.Acks {
		ack.Consumer.acknowledge(ack.ID, ack.Verdict)
	}
	return b.core.Commit(), stored, err
}

func (c *Client) publish(batch Batch) (stored int, err error) {
	b := c.broker
	var fresh []*Send
	var drafts []*mesh.Draft
	inBatch := map[dedupKey]bool{}
	for _, s := range batch.Sends {
		if s.dedup != nil {
			_, known := b.dedup.made[*s.dedup]
			s.Duplicate, inBatch[*s.dedup] = known || inBatch[*s.dedup], true
		}
		if !s.Duplicate {
			fresh, drafts = append(fresh, s), append(drafts, s.draft)
		}
	}
	b.publisher = c
	published, err := b.core.Publish(drafts, mesh.Grouping{Session: batch.Transaction, Timeout: batch.SessionTimeout})
	b.publisher = nil
	for _, s := range fresh[:published] {
		s.ID = s.draft.ID()
		if e := b.store.Get(s.ID); e != nil {
			c.published.Add(e.Serial)
		}
	}
	if ranges := c.published.Ranges(); len(ranges) > maxPublishedRanges {
		c.published.RemoveRange(seqset.Range{Last: ranges[len(ranges)/2].Last})
	}
	if stored = len(batch.Sends); published < len(fresh) {
		stored = slices.Index(batch.Sends, fresh[published])
	}
	// Duplicates are looked up on both sides of remembering, which adds this batch's and forgets the oldest.
	resolve := func() {
		for _, s := range batch.Sends[:stored] {
			if s.Duplicate && s.ID == (message.ID{}) {
				s.ID = b.dedup.made[*s.dedup]
			}
		}
	}
	resolve()
	b.dedup.remember(b.store, fresh[:published])
	resolve()
	return stored, err
}
