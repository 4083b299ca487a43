package sim

import (
	"cmp"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/routing/evict"
	"github.com/jims-mesh/jims/sociability"
)

// side is one node's end of a link: what it hears from the peer and gives to it.
type side struct {
	link       *link
	node, peer *node
	reverse    *side
	heard      time.Duration

	gossip  []byte // on their way to the peer
	records []int

	offered    bitset // nil until the first look through the buffer
	generation uint64
	fresh      []*held
	requested  [relay + 1][]request // by urgency, the next one last
}

type request struct {
	held *held
	rank float32
}

// hear replays the peer's beacons since the last time.
func (s *side) hear() {
	n, now := s.node, s.node.now
	count := int((now - s.heard) / beaconInterval)
	if count > 0 {
		s.peer.tick()
		n.tick()
	}
	standing := s.peer.standing
	entry := n.tracker.HeardRun(s.heard, now, count, sociability.Beacon{Node: s.peer.key, Sociable: standing.Sociable, Score: standing.Score})
	s.heard += time.Duration(count) * beaconInterval
	was := n.policy.Hint()
	n.policy.Heard(now, routing.Neighbour{
		Node: s.peer.key, Sociable: standing.Sociable, Candidate: entry.Candidate, Score: standing.Score, Hint: s.peer.policy.Hint(),
	})
	n.noteChange(was)
}

func (s *side) hasNews() bool { return s.node.policy.HasNews(s.node.now, s.peer.key) }

// listRecords chooses the control records that the peer lacks, and returns their size.
func (s *side) listRecords() (bytes int) {
	for record := range s.node.known.without(s.peer.known) {
		s.records = append(s.records, record)
		if record < s.node.announcements() {
			bytes += idBytes + announcementBytes
		} else {
			bytes += idBytes + receiptBytes
		}
	}
	return bytes
}

// tell completes a control job.
func (s *side) tell() {
	was := s.peer.policy.Hint()
	if err := s.peer.policy.Learn(s.node.now, s.node.key, s.gossip); err != nil {
		panic(err) // The gossip came from the same code a moment ago.
	}
	s.peer.noteChange(was)
	for _, record := range s.records {
		s.peer.learnRecord(record)
	}
}

// next returns the next message of that urgency to send, if any.
func (s *side) next(u urgency) *held {
	s.makeOffers()
	for queue := &s.requested[u]; len(*queue) > 0; {
		h := (*queue)[len(*queue)-1].held
		*queue = (*queue)[:len(*queue)-1]
		if h.place < 0 || s.peer.holds.has(h.id) || s.peer.finished(h.id) {
			continue
		}
		if u == wanted || s.stillOffered(h) && s.peerHasRoom(h) {
			return h
		}
	}
	return nil
}

// stillOffered asks the policy again, since tickets may have run out since the offer.
func (s *side) stillOffered(h *held) bool {
	_, ok := s.node.policy.Offer(s.node.now, s.peer.key, s.node.view(h))
	if !ok {
		s.offered.unset(h.id)
	}
	return ok
}

func (s *side) peerHasRoom(h *held) bool {
	m, now := s.node.view(h), s.node.now
	if m.Size <= s.peer.free {
		return true
	}
	summary := s.peer.planner.Summary(now, s.peer.free, s.node.options.Buffer)
	return summary.Accepts(m.Origin, m.Size, evict.Value(m.Priority, m.Remaining, s.node.policy.PeerScale(now, s.peer.key, m)))
}

// makeOffers asks the policy about whatever may have changed.
func (s *side) makeOffers() {
	n, copies := s.node, s.fresh
	if generation := n.policy.Generation(s.peer.key); s.offered == nil || generation != s.generation {
		if s.offered == nil {
			s.offered = newBitset(len(n.Messages))
		}
		s.generation, copies = generation, n.copies
	}
	var added [relay + 1]bool
	for _, h := range copies {
		if h.place < 0 || s.offered.has(h.id) {
			continue
		}
		m, u := n.view(h), wanted
		rank, ok := -float32(m.Remaining.Seconds()), slices.Contains(m.Targets, s.peer.key)
		if !ok {
			u = relay
			if rank, ok = n.policy.Offer(n.now, s.peer.key, m); !ok {
				continue
			}
		}
		s.offered.set(h.id)
		s.link.charge(idBytes)
		if s.peer.holds.has(h.id) {
			// The daemon often learns this by comparing sets, and then settles only its loans.
			if m.Copy.Owes(s.peer.key) {
				s.settle(h, routing.AlreadyHeld)
			}
			continue
		}
		s.requested[u], added[u] = append(s.requested[u], request{h, rank}), true
	}
	s.fresh = s.fresh[:0]
	for u, queue := range s.requested {
		if added[u] {
			slices.SortFunc(queue, func(a, b request) int { return cmp.Or(cmp.Compare(a.rank, b.rank), cmp.Compare(b.held.id, a.held.id)) })
		}
	}
}

func (s *side) settle(h *held, answer routing.Answer) {
	h.message.Copy = s.node.policy.Settle(s.node.now, s.peer.key, s.node.view(h), answer)
	// The giver of a message does not get it offered back.
	if s.reverse.offered != nil && answer == routing.Stored {
		s.reverse.offered.set(h.id)
	}
}
