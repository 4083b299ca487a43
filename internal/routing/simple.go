package routing

import "time"

// unlearned is the part of a policy that learns nothing.
type unlearned struct{}

func (unlearned) Tick(time.Duration, Self)                                {}
func (unlearned) Hint() uint64                                            { return 0 }
func (unlearned) Heard(time.Duration, Neighbour)                          {}
func (unlearned) Lost(time.Duration, uint64)                              {}
func (unlearned) HasNews(time.Duration, uint64) bool                      { return false }
func (unlearned) AppendGossip(_ time.Duration, _ uint64, b []byte) []byte { return b }
func (unlearned) Learn(time.Duration, uint64, []byte) error               { return nil }
func (unlearned) Generation(uint64) uint64                                { return 0 }
func (unlearned) Scale(time.Duration, *Message) float32                   { return 1 }
func (unlearned) PeerScale(time.Duration, uint64, *Message) float32       { return 1 }
func (unlearned) Revision() uint64                                        { return 0 }
func (unlearned) AppendSnapshot(_ time.Duration, b []byte) []byte         { return b }
func (unlearned) Restore(time.Duration, []byte) error                     { return nil }

func (unlearned) Give(now time.Duration, _ uint64, m *Message) Copy { return m.child(now) }

func (unlearned) Settle(_ time.Duration, _ uint64, m *Message, answer Answer) Copy {
	return m.Copy.settle(answer)
}

func goodIf(chosen bool) Use {
	if chosen {
		return GoodUse
	}
	return NoUse
}

// direct makes no relay copies.
type direct struct{ unlearned }

func (direct) Name() string                                         { return "direct" }
func (direct) Offer(time.Duration, uint64, *Message) (float32, Use) { return 0, NoUse }

// epidemic offers every message to everyone, the least travelled first.
type epidemic struct{ unlearned }

func (epidemic) Name() string { return "epidemic" }

func (epidemic) Offer(_ time.Duration, _ uint64, m *Message) (float32, Use) {
	return 1 / (1 + float32(m.Copy.Hops)), goodIf(!m.Spare || m.Copy.OneWay)
}

// sociable makes two hops at most: the origin gives its messages to candidate sociable nodes,
// which carry them to their targets and to nobody else.
type sociable struct {
	unlearned
	candidates map[uint64]uint64 // the generation in which each became one
	generation uint64
}

func (*sociable) Name() string { return "sociable" }

func (s *sociable) Heard(_ time.Duration, n Neighbour) {
	if !n.Candidate {
		delete(s.candidates, n.Node)
	} else if s.candidates[n.Node] == 0 && len(s.candidates) < maxNeighbours {
		s.generation++
		s.candidates[n.Node] = s.generation
	}
}

func (s *sociable) Lost(_ time.Duration, peer uint64) { delete(s.candidates, peer) }
func (s *sociable) Generation(peer uint64) uint64     { return s.candidates[peer] }

func (s *sociable) Offer(_ time.Duration, peer uint64, m *Message) (float32, Use) {
	return 1 / (1 + float32(m.Copy.Handed)), goodIf(m.Ours && !m.Spare && s.candidates[peer] != 0)
}
