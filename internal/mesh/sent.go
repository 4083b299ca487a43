package mesh

import (
	"context"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh/outbox"
	"github.com/jims-mesh/jims/internal/message"
)

// Outbox is outbox.Outbox.List.
func (c *Core) Outbox(limit int) (pending int, list []outbox.Sent) {
	c.Do(func(n *Locked) { pending, list = n.outbox.List(limit) })
	return pending, list
}

// Sent returns one message published here.
func (c *Core) Sent(id message.ID) (outbox.Sent, error) {
	return Try(c, func(n *Locked) (outbox.Sent, error) { return n.outbox.Get(id) })
}

// AwaitSent returns a message once it is delivered, expired or cancelled, or as it stands when ctx ends.
func (c *Core) AwaitSent(ctx context.Context, id message.ID) (outbox.Sent, error) {
	for {
		var changed <-chan struct{}
		sent, err := Try(c, func(n *Locked) (outbox.Sent, error) {
			changed = n.outbox.NextChange()
			return n.outbox.Get(id)
		})
		if err != nil || !sent.State.Pending() {
			return sent, err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return sent, ctx.Err()
		}
	}
}

// Cancel is outbox.Outbox.Cancel, and returns once that is on disk.
func (c *Core) Cancel(ctx context.Context, id message.ID) (int, error) {
	var commit *buffer.Commit
	count, err := Try(c, func(n *Locked) (int, error) {
		count, err := n.outbox.Cancel(id)
		commit = n.Commit()
		n.peers.signal()
		return count, err
	})
	if err != nil {
		return 0, err
	}
	return count, commit.Wait(ctx)
}
