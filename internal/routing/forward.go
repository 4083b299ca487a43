package routing

import "time"

func (a *adaptive) Originate(_ time.Duration, m *Message) Copy {
	return Copy{Tickets: 4 + 3*min(m.Priority, 9)}
}

func (a *adaptive) Offer(_ time.Duration, peer uint64, m *Message) (float32, bool) {
	n := a.neighbours[peer]
	if n == nil || m.Spare {
		return 0, false
	}
	c := m.Copy.lapse(m.stage())
	if c.Owes(peer) {
		return 2, true
	}
	distant, unmet := len(m.Targets) == 0, len(m.Targets) == 0
	for _, target := range m.Targets {
		if r, ok := a.paths.routes[target]; ok {
			if r.via == peer {
				return 3, true
			}
			continue
		}
		theirs, best := n.ratings.of(target), max(c.best(target), a.utilities.ratings.of(target))
		if theirs > best {
			return 1 + float32(theirs)/256, true
		}
		distant, unmet = true, unmet || best == 0
	}
	return 0, distant && c.Tickets > 1 || unmet && (m.Ours || n.Sociable)
}

func (a *adaptive) Split(_ time.Duration, peer uint64, m *Message) (keep, give Copy) {
	c := m.Copy.lapse(m.stage())
	return c.lend(peer, c.Tickets/2, m.stage())
}

func (a *adaptive) Settle(_ time.Duration, peer uint64, m *Message, answer Answer) Copy {
	c := m.Copy.settle(peer, answer)
	if n := a.neighbours[peer]; n != nil && answer != Refused {
		for _, target := range m.Targets {
			c.raiseBest(target, n.ratings.of(target))
		}
	}
	return c
}

func (a *adaptive) Scale(time.Duration, *Message) float32             { return 1 }
func (a *adaptive) PeerScale(time.Duration, uint64, *Message) float32 { return 1 }
