package mesh

import (
	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

// A sensor's readings are signed one at a time, and a signature is 64 bytes that do not compress. So their origin signs
// a backlog again as it leaves, in batches. What it stores stays as it was.

// A batch has from leastResigned to mostResigned messages. A larger one would save little more on the air, and its
// longer proofs would take room on every carrier.
const leastResigned, mostResigned = 4, 16

// resigner has one contact's latest batch.
type resigner struct {
	signer *message.Signer
	batch  map[message.ID]*message.Message
}

// readToSend reads a message that has been lent, with the proof that is cheapest to send.
func (k *Contact) readToSend(n *Locked, e *buffer.Entry) (*message.Message, error) {
	r := &k.resigner
	if m := r.batch[e.ID()]; m != nil {
		delete(r.batch, e.ID())
		return m, nil
	}
	m, err := n.Store.Read(e)
	if err != nil || !k.peer.abilities.Has(wire.ReadsTight) || !k.mayResign(e, m) {
		return m, err
	}
	batch := k.withFollowing(n, m)
	if len(batch) < leastResigned {
		return m, nil
	}
	if r.signer == nil {
		r.signer = message.NewSigner(k.core.options.Identity)
	}
	r.signer.SignAgain(batch...)
	r.batch = map[message.ID]*message.Message{}
	for _, later := range batch[1:] {
		r.batch[later.ID] = later
	}
	return m, nil
}

func (k *Contact) mayResign(e *buffer.Entry, m *message.Message) bool {
	// Beside a longer body a signature is too little to be worth the hashing.
	const longestBody = 4 << 10
	return e.Is(buffer.Own) && m.Origin == k.core.self && m.Size <= longestBody && m.SignedAlone()
}

// withFollowing returns a message and those after it that the peer has asked for too.
func (k *Contact) withFollowing(n *Locked, first *message.Message) []*message.Message {
	batch := []*message.Message{first}
	for id := first.ID; len(batch) < mostResigned; {
		id.Seq++
		e := n.Store.Get(id)
		if _, lent := k.loans[id]; !lent || e == nil {
			break
		}
		m, err := n.Store.Read(e)
		if err != nil || !k.mayResign(e, m) {
			break
		}
		batch = append(batch, m)
	}
	return batch
}
