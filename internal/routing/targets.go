package routing

// Audience is who wants the messages of one stream, as far as one node knows. It can be set again and again, and then
// allocates nothing.
type Audience struct {
	// Nodes is a queue's node, or a topic's known subscribers other than its origin and this node.
	Nodes []uint64
	// WantedHere is set if this node is a destination itself.
	WantedHere bool

	origin uint64
	topic  string // empty for a queue
}

// SetQueue makes it the audience of an origin's messages to a queue on some node.
func (a *Audience) SetQueue(self, origin, node uint64) {
	*a = Audience{Nodes: append(a.Nodes[:0], node), WantedHere: node == self, origin: origin}
}

// SetTopic makes it the audience of an origin's messages on a topic, given the nodes that have announced an interest.
func (a *Audience) SetTopic(self, origin uint64, topic string, subscribers []uint64, wantedHere bool) {
	*a = Audience{Nodes: a.Nodes[:0], WantedHere: wantedHere, origin: origin, topic: topic}
	for _, node := range subscribers {
		if node != origin && node != self {
			a.Nodes = append(a.Nodes, node)
		}
	}
}

// Address says whom one of the stream's messages is still for: it sets Origin, Topic, Targets and Spare, and reads
// Ours. receipted is asked about each place in Nodes. A queue message always has its target, since a receipt ends it.
func (a *Audience) Address(m *Message, deliveredHere bool, receipted func(place int) bool) {
	m.Origin = a.origin
	m.Topic = a.topic
	m.Targets = m.Targets[:0]
	for place, node := range a.Nodes {
		if a.topic == "" || !receipted(place) {
			m.Targets = append(m.Targets, node)
		}
	}
	// A subscriber on the origin does not count, since the others may not have been heard of yet.
	servedHere := a.WantedHere && deliveredHere && !m.Ours
	m.Spare = len(m.Targets) == 0 && (len(a.Nodes) > 0 || servedHere)
}
