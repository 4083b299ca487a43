package antientropy

// waitingSend is messages that the peer has asked for, and that may leave once a commit is on disk.
type waitingSend struct {
	committed <-chan struct{} // nil if they wait only for those before them
	wanted    []*sending
}

func (w waitingSend) mayLeave() bool {
	if w.committed == nil {
		return true
	}
	select {
	case <-w.committed:
		return true
	default:
		return false
	}
}

// waitingSends are in the order of asking. The giver never blocks on them, so that the link stays busy during a sync,
// and so that a slow card does not make the node look dead.
type waitingSends []waitingSend

// next returns a channel that is closed when the first may leave.
func (w waitingSends) next() <-chan struct{} {
	if len(w) == 0 {
		return nil
	}
	return w[0].committed
}

func (w waitingSends) count() (count int) {
	for _, each := range w {
		count += len(each.wanted)
	}
	return count
}

// lend tells the node what the peer newly wants, and queues whatever may now leave.
func (g *giver) lend(wanted []*sending) {
	if len(wanted) > 0 {
		batches := make([]Batch, len(wanted))
		for i, s := range wanted {
			batches[i] = Batch{Stream: s.offer.stream, Seqs: s.pending}
		}
		committed := g.holder.Lend(batches)
		g.uncommitted = append(g.uncommitted, waitingSend{committed, wanted})
	}
	for len(g.uncommitted) > 0 && g.uncommitted[0].mayLeave() {
		g.queue = append(g.queue, g.uncommitted[0].wanted...)
		g.uncommitted = g.uncommitted[1:]
	}
}
