package broker

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// maxPublishedRanges bounds what a connection remembers of its own messages, for no-local with start:all.
const maxPublishedRanges = 4096

// sendOverhead is about what a send takes in memory beside its properties and body.
const sendOverhead = 512

// Client is one program's connection.
type Client struct {
	broker    *Broker
	id        string
	peer      Peer
	consumers map[*Consumer]struct{}
	published seqset.Set // serials
	closed    bool
}

// Connect admits a program. A client ID, if it gives one, names its durable subscriptions and must not be in use.
func (b *Broker) Connect(clientID string) (*Client, error) {
	if len(clientID) > MaxName {
		return nil, fmt.Errorf("%w: a client-id may have %d bytes", ErrInvalid, MaxName)
	}
	if strings.HasPrefix(clientID, GatewayPrefix) {
		return nil, fmt.Errorf("%w: a client-id that begins with %s is a gateway's; choose another",
			ErrInvalid, GatewayPrefix)
	}
	return b.connect(clientID)
}

func (b *Broker) connect(clientID string) (*Client, error) {
	return mesh.Try(b.core, func(*mesh.Locked) (*Client, error) {
		if b.clientIDs[clientID] != nil {
			return nil, fmt.Errorf("%w: a client with the ID %q is already connected; close it or choose another ID",
				ErrInUse, clientID)
		}
		c := &Client{broker: b, id: clientID, consumers: map[*Consumer]struct{}{}}
		if clientID != "" {
			b.clientIDs[clientID] = c
		}
		return c, nil
	})
}

// Peer is the program at the other end of a client.
type Peer struct {
	// Name tells the user which program it is, as in "process 812".
	Name string
	// HangUp ends its connection. The whole node waits for it, so it must return at once.
	HangUp func(why error)
}

// SetPeer says who the client is. Call it before subscribing.
func (c *Client) SetPeer(peer Peer) { c.peer = peer }

func (c *Client) describe() string {
	id := "no client-id"
	if c.id != "" {
		id = fmt.Sprintf("client-id %q", c.id)
	}
	if c.peer.Name == "" {
		return id
	}
	return id + ", " + c.peer.Name
}

// Close ends the client's subscriptions, and makes what they had not acknowledged available again.
func (c *Client) Close() {
	c.broker.core.Do(func(n *mesh.Locked) { c.close(n, false) })
}

// Lost is Close for a program that has crashed or hung. That counts as a failure of the message that it was working on.
func (c *Client) Lost() {
	c.broker.core.Do(func(n *mesh.Locked) { c.close(n, true) })
}

func (c *Client) close(n *mesh.Locked, lost bool) {
	if c.closed {
		return
	}
	for consumer := range c.consumers {
		consumer.close(n, lost)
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
	source  []byte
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
		return nil, c.refused(err)
	}
	s := &Send{broker: b, draft: draft, source: out.source}
	if out.Transacted {
		s.counted = int64(draft.Memory()) + sendOverhead
	}
	if b.prepared.Add(s.counted) > maxPreparedMemory && out.Transacted {
		s.Discard()
		return nil, fmt.Errorf("%w: uncommitted messages of up to 64 KiB each may take %d MiB in all; "+
			"commit more often", ErrLimit, maxPreparedMemory>>20)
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
		return routed, fmt.Errorf("%w: a priority is from 0 to %d, and a TTL cannot be negative",
			ErrInvalid, message.MaxPriority)
	case len(out.DedupID) > MaxName:
		return routed, fmt.Errorf("%w: a dedup-id may have %d bytes", ErrInvalid, MaxName)
	case out.TTL == 0:
		out.TTL = b.options.DefaultTTL
	}
	if err := b.declared(d); err != nil {
		return routed, err
	}
	routed = mesh.Outgoing{
		Kind:       message.KindTopic,
		Name:       d.Name,
		Priority:   out.Priority,
		Transient:  !out.Persistent,
		TTL:        min(out.TTL, message.MaxTTL),
		Properties: out.Properties,
		Source:     out.source,
	}
	if d.Queue {
		routed.Kind = message.KindQueue
		routed.Node = b.core.ID()
	}
	if d.Node != "" {
		routed.Node, err = b.core.Resolve(d.Node)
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
