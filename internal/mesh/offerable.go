package mesh

import (
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

// freshKept is how many new entries a peer can catch up on without a look at the whole buffer.
const freshKept = 2048

// offerable sums up the entries that other nodes may be offered, which have the flag buffer.Shared.
type offerable struct {
	wire.Shelves
	// latest is the Order of the last to be added.
	latest uint32
	// fresh has the last to be added, oldest first. One that has gone is nil, so that its memory is freed.
	fresh []*buffer.Entry
	// past has each shelf's last few states.
	past [wire.ShelfCount]pastStates
}

// pastStates is a ring.
type pastStates struct {
	states [64]pastState
	next   int
}

// pastState is a shelf's digest, and the Order of the last entry added while it had that.
type pastState struct {
	digest uint64
	latest uint32
}

// change adds an entry to a shelf's digest, or takes it out.
func (o *offerable) change(shelf wire.Shelf, e *buffer.Entry) {
	past := &o.past[shelf]
	past.states[past.next] = pastState{o.Digests[shelf], o.latest}
	past.next = (past.next + 1) % len(past.states)
	o.Digests[shelf] ^= e.ID().Key()
}

// lastHad reports whether a shelf has a digest or lately had it, and up to which Order.
func (o *offerable) lastHad(shelf wire.Shelf, digest uint64) (latest uint32, had bool) {
	if digest == o.Digests[shelf] {
		return o.latest, true
	}
	for _, state := range o.past[shelf].states {
		if state.digest == digest && state.latest > latest {
			latest, had = state.latest, true
		}
	}
	return latest, had
}

func shelfOf(kind message.Kind) wire.Shelf {
	if kind.IsControl() {
		return wire.Control
	}
	return wire.Data
}

// share lets an entry be offered, if another node could have a use for it.
func (n *Locked) share(e *buffer.Entry) {
	isHome := e.Stream.Kind == message.KindQueue && e.Stream.Node == n.core.self
	if !isHome && !e.Is(buffer.Shared|buffer.Partial) && !e.Lapsed() {
		n.offerable.add(n.Store, e)
	}
}

func (o *offerable) add(store *buffer.Store, e *buffer.Entry) {
	shelf := shelfOf(e.Stream.Kind)
	o.change(shelf, e)
	o.Counts[shelf]++
	o.latest++
	store.Share(e, o.latest)
	if len(o.fresh) == 2*freshKept {
		o.fresh = slices.Delete(o.fresh, 0, freshKept)
	}
	o.fresh = append(o.fresh, e)
}

func (o *offerable) remove(store *buffer.Store, e *buffer.Entry) {
	if !e.Is(buffer.Shared) {
		return
	}
	shelf := shelfOf(e.Stream.Kind)
	o.change(shelf, e)
	o.Counts[shelf]--
	store.Unshare(e)
	if rest, known := o.since(e.Order - 1); known {
		rest[0] = nil
	}
}

// since returns the entries that were added after an Order, unless they are too many to be known.
func (o *offerable) since(order uint32) (entries []*buffer.Entry, known bool) {
	count := int64(o.latest - order)
	if count > int64(len(o.fresh)) {
		return nil, false
	}
	return o.fresh[len(o.fresh)-int(count):], true
}

func (o *offerable) count() int { return int(o.Counts[wire.Control] + o.Counts[wire.Data]) }
