package mesh

import (
	"github.com/jims-mesh/jims/buffer"
)

// A change takes effect in memory at once, and reaches the disk with the next commit. Nobody outside may act on it
// until then, or a power cut would make the node go back on its word. These are all the rules for that:
//
//	Before a message is   this is on disk                                         see
//	offered to a peer     the message                                             ready.stored
//	shown to a program    that, the claims on it, its whole session, its receipt  ready.delivered, Locked.CommitOrUndo
//	sent to a peer        that it has left its origin                             ready.holdSends
//	confirmed to anyone   the commit that has it                                  its maker waits for that commit
//
// One thing does not wait: a receipt from another node that only brings a steady stream's last one up to date. See
// Locked.needsCommit.
//
// An entry that waits has the flag buffer.Pending, which only ready.release clears.

// ready is what waits for the disk.
type ready struct {
	// next are the entries that wait for the next commit.
	next []*buffer.Entry
	// number is the next commit's. They are numbered in the order in which they are made.
	number uint64
	// lastAwaited has the entries that were delivered while they already waited for a commit, and so wait for two. It
	// gives the number of the later commit.
	lastAwaited map[*buffer.Entry]uint64
	// sends is closed when the commit last given to holdSends is done. It is nil if there has been none.
	sends <-chan struct{}
}

// stored makes a new entry, which the buffer has marked Pending, wait for the next commit.
func (r *ready) stored(e *buffer.Entry) { r.next = append(r.next, e) }

// delivered makes an entry wait for the next commit, which has the claims on it.
func (r *ready) delivered(store *buffer.Store, e *buffer.Entry) {
	justStored := len(r.next) > 0 && r.next[len(r.next)-1] == e
	if justStored {
		return
	}
	if e.Is(buffer.Pending) {
		if r.lastAwaited == nil {
			r.lastAwaited = map[*buffer.Entry]uint64{}
		}
		r.lastAwaited[e] = r.number
	}
	store.Hide(e)
	r.next = append(r.next, e)
}

// holdSends makes messages wait for a commit before they leave, on any contact. They go even if it fails: a failing
// disk is all the more reason to pass messages on.
func (r *ready) holdSends(commit *buffer.Commit) { r.sends = commit.Done() }

// seal returns the entries that wait for the commit that is being made, and its number.
func (r *ready) seal() (entries []*buffer.Entry, number uint64) {
	entries, number = r.next, r.number
	r.next = nil
	r.number++
	return entries, number
}

// release is told that a commit which an entry waited for is on disk. It reports whether that was the last.
func (r *ready) release(store *buffer.Store, e *buffer.Entry, number uint64) bool {
	if r.lastAwaited[e] > number {
		return false
	}
	delete(r.lastAwaited, e)
	store.Reveal(e)
	return true
}

// Commit writes every change since the last, with the receipts that they call for. Once that is on disk, the entries
// that waited for it are shown and offered.
func (n *Locked) Commit() *buffer.Commit { return n.CommitOrUndo(nil, nil) }

// CommitIfDue commits only if messages are waiting for that.
func (n *Locked) CommitIfDue() {
	if len(n.ready.next) > 0 {
		n.Commit()
	}
}

// CommitOrUndo is Commit with the functions of buffer.Store.CommitOrUndo. Either may be nil.
func (n *Locked) CommitOrUndo(then func(n *Locked), undo func(n *Locked, cause error)) *buffer.Commit {
	n.receipts.Issue()
	n.room.Changed()
	entries, number := n.ready.seal()
	var onDisk func()
	if then != nil || len(entries) > 0 {
		onDisk = func() {
			if then != nil {
				then(n)
			}
			n.reveal(entries, number)
		}
	}
	var refused func(error)
	if undo != nil {
		refused = func(cause error) { undo(n, cause) }
	}
	return n.Store.CommitOrUndo(onDisk, refused)
}

// reveal follows a commit that is on disk.
func (n *Locked) reveal(entries []*buffer.Entry, number uint64) {
	if len(entries) == 0 {
		return
	}
	for _, e := range entries {
		if !n.ready.release(n.Store, e, number) || e.Is(buffer.Gone|buffer.Shared) || n.gathering.withholds(e) {
			continue
		}
		n.share(e)
		n.considerAiring(e, len(entries))
	}
	n.consumers.Revealed(n)
	n.peers.signal()
}
