package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/mesh/room"
	"github.com/jims-mesh/jims/internal/message"
)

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
// A send that was not stored has no effect, unless the error is the context's.
// Acknowledgements alone succeed even when the disk fails, so that deliveries go on; the health board then says so.
// Every send is used up.
func (c *Client) Apply(ctx context.Context, batch Batch) (stored int, err error) {
	for _, s := range batch.Sends {
		defer s.Discard()
	}
	if len(batch.Acks) > MaxAcksInOneCommit {
		return 0, fmt.Errorf("%w: a transaction may have %d acknowledgements; commit more often",
			ErrLimit, MaxAcksInOneCommit)
	}
	patience := patience{client: c}
	for {
		more, err := c.attempt(ctx, batch)
		stored += more
		if more > 0 {
			patience.reset()
		}
		if !errors.Is(err, buffer.ErrFull) || !patience.wait(ctx) {
			return stored, c.refused(err)
		}
		if !batch.Transaction {
			batch.Sends = batch.Sends[more:]
			batch.Acks = nil
		}
	}
}

// refused follows the failure of a send, if there was one, and returns it.
func (c *Client) refused(err error) error {
	var full *room.FullError
	if errors.As(err, &full) {
		full.Report(c.broker.core.Health())
	}
	if errors.Is(err, buffer.ErrFull) || errors.Is(err, buffer.ErrDisk) {
		c.broker.core.Do(func(*mesh.Locked) { c.excuse() })
	}
	return err
}

// attempt is one try at a batch.
func (c *Client) attempt(ctx context.Context, batch Batch) (stored int, err error) {
	u := &undoable{broker: c.broker}
	var commit *buffer.Commit
	c.broker.core.Do(func(n *mesh.Locked) { commit, stored, err = c.apply(n, batch, u) })
	if commit == nil {
		return 0, err
	}
	waitErr := commit.Wait(ctx)
	if stored == 0 {
		return 0, cmp.Or(err, ctx.Err())
	}
	// Commits that share a sync share its error too, so only the callbacks tell what became of this one.
	return mesh.Try(c.broker.core, func(*mesh.Locked) (int, error) {
		if u.cause != nil || !u.onDisk {
			return 0, cmp.Or(u.cause, waitErr)
		}
		return stored, err
	})
}

func (c *Client) apply(n *mesh.Locked, batch Batch, u *undoable) (commit *buffer.Commit, stored int, err error) {
	b := c.broker
	if c.closed {
		return nil, 0, fmt.Errorf("%w: the connection", ErrClosed)
	}
	if err := b.checkAcks(n, batch); err != nil {
		return nil, 0, err
	}
	stored, err = c.publish(n, batch, u)
	errorEndsIt := batch.Transaction || stored+len(batch.Acks) == 0
	if err != nil && errorEndsIt {
		return nil, 0, err
	}
	if batch.Transaction && stored > 0 {
		b.accepting = u
	}
	for _, ack := range batch.Acks {
		ack.Consumer.acknowledge(n, ack.ID, ack.Verdict)
	}
	b.accepting = nil
	if stored == 0 {
		return n.Commit(), 0, err
	}
	return n.CommitOrUndo(u.confirm, u.undo), stored, err
}

func (c *Client) publish(n *mesh.Locked, batch Batch, u *undoable) (stored int, err error) {
	b := c.broker
	var fresh []*Send
	var drafts []*mesh.Draft
	inBatch := map[dedupKey]bool{}
	for _, s := range batch.Sends {
		if s.dedup != nil {
			_, known := b.dedup.made[*s.dedup]
			s.Duplicate = known || inBatch[*s.dedup]
			inBatch[*s.dedup] = true
		}
		if !s.Duplicate {
			fresh = append(fresh, s)
			drafts = append(drafts, s.draft)
		}
	}
	b.publisher = c
	published, err := n.Publish(drafts, mesh.Grouping{Session: batch.Transaction, Timeout: batch.SessionTimeout})
	b.publisher = nil
	for _, s := range fresh[:published] {
		s.ID = s.draft.ID()
		u.published = append(u.published, s.ID)
		if s.source != nil && b.imports.isFirst(sourceKey(s.source), s.ID) {
			u.sources = append(u.sources, sourceKey(s.source))
		}
		if e := n.Store.Get(s.ID); e != nil {
			c.published.Add(e.Serial)
		}
	}
	if ranges := c.published.Ranges(); len(ranges) > maxPublishedRanges {
		c.published.RemoveRange(seqset.Range{Last: ranges[len(ranges)/2].Last})
	}
	stored = len(batch.Sends)
	if published < len(fresh) {
		stored = slices.Index(batch.Sends, fresh[published])
	}
	// Each duplicate is given its original's ID. That is looked up before remember, which may forget an old original,
	// and again after it, which adds the originals in this batch.
	resolve := func() {
		for _, s := range batch.Sends[:stored] {
			if s.Duplicate && s.ID == (message.ID{}) {
				s.ID = b.dedup.made[*s.dedup]
			}
		}
	}
	resolve()
	u.dedupFrom = b.dedup.next
	b.dedup.remember(n.Store, fresh[:published])
	u.dedupTo = b.dedup.next
	resolve()
	return stored, err
}
