package routing

// Receipt is what matters of a receipt that names a message.
type Receipt struct {
	// Queue is set if the message is for a queue, and ByQueueNode if the signer is that queue's node.
	Queue, ByQueueNode bool
	// Disowned is set if the signer has since lost the store in which the message arrived.
	Disowned bool
}

// Effect is what a receipt does to a message that it names.
type Effect uint8

const (
	// Ignored changes nothing.
	Ignored Effect = iota
	// Reached takes the signer off a topic message's targets. The copies stay, for subscribers yet to appear.
	Reached
	// Finished deletes every copy of a queue message.
	Finished
)

// Effect says what the receipt does. A queue message is not sent again to a node that has lost it: its copies are gone,
// and it may have been consumed.
func (r Receipt) Effect() Effect {
	switch {
	case r.Queue && r.ByQueueNode:
		return Finished
	case r.Queue, r.Disowned:
		return Ignored
	}
	return Reached
}

// Released reports whether every subscriber has a topic message, so that even its origin may evict it, and it is among
// the first to go. keptUpHere says that a subscriber on this node has had it and is still there. That is enough only
// while no other is known.
func Released(m *Message, keptUpHere bool) bool {
	return m.Spare || len(m.Targets) == 0 && keptUpHere
}
