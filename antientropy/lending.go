package antientropy

// lending is messages that the peer has asked for, and that may leave once a commit is on disk.
type lending struct {
	done   <-chan struct{} // nil if they wait only for those before them
	wanted []*sending
}

// lendings are in the order of asking. The giver never waits for them, so that the link stays busy during a sync, and
// so that a slow card does not make the node look dead.
type lendings []lending

// next is closed when the first may leave.
func (l lendings) next() <-chan struct{} {
	if len(l) == 0 {
		return nil
	}
	return l[0].done
}

func (l lendings) count() (count int) {
	for _, each := range l {
		count += len(each.wanted)
	}
	return count
}

// lend tells the holder what is newly wanted, and queues whatever may now leave.
func (g *giver) lend(wanted []*sending) {
	if len(wanted) > 0 {
		batches := make([]Batch, len(wanted))
		for i, s := range wanted {
			batches[i] = Batch{Stream: s.offer.stream, Seqs: s.pending}
		}
		g.lendings = append(g.lendings, lending{g.holder.Lend(batches), wanted})
	}
	for ; len(g.lendings) > 0; g.lendings = g.lendings[1:] {
		if done := g.lendings[0].done; done != nil {
			select {
			case <-done:
			default:
				return
			}
		}
		g.queue = append(g.queue, g.lendings[0].wanted...)
	}
}
