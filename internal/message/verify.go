package message

import (
	"crypto/ed25519"
	"errors"
	"slices"

	"github.com/jims-mesh/jims/internal/message/identity"
)

// errForged reports a message that its origin did not sign as it stands.
var errForged = errors.New("message does not match its origin's signature")

// Claim is what must be true for a message to be genuine: that its origin signed a batch.
type Claim struct {
	batch      signedBatch
	previous   []byte
	wellFormed bool
}

type signedBatch struct {
	origin    identity.ID
	root      hash
	signature [ed25519.SignatureSize]byte
}

// Hasher works out claims. The zero value is ready; it is not safe for concurrent use.
type Hasher struct {
	// joins has the last step at each depth, which the next message of a batch mostly repeats.
	joins [maxSteps]struct {
		left, right, parent hash
		known               bool
	}
}

// Claim hashes a message and follows its proof up to the root.
func (h *Hasher) Claim(m *Message) Claim {
	path := len(m.Proof) - ed25519.SignatureSize
	if path < 0 || len(m.Proof) > maxProof || path%stepSize != 0 {
		return Claim{}
	}
	node := m.leaf()
	for depth := path/stepSize - 1; depth >= 0; depth-- {
		step := m.Proof[ed25519.SignatureSize+depth*stepSize:]
		left, right := node, hash(step[1:])
		if step[0] == siblingOnLeft {
			left, right = right, left
		} else if step[0] != siblingOnRight {
			return Claim{}
		}
		last := &h.joins[depth]
		if !last.known || last.left != left || last.right != right {
			last.left, last.right = left, right
			last.parent = join(left, right)
			last.known = true
		}
		node = last.parent
	}
	batch := signedBatch{origin: m.Origin, root: node, signature: [ed25519.SignatureSize]byte(m.Proof)}
	return Claim{batch: batch, previous: m.Previous, wellFormed: true}
}

// Verifier checks claims. It checks a batch's signature once, and not at all if a genuine message has named the batch
// as the one before its own. The zero value is ready; it is not safe for concurrent use.
type Verifier struct {
	genuine recent[signedBatch]
	named   recent[namedBatch]
}

type namedBatch struct {
	origin identity.ID
	name   batchName
}

// Verify reports errForged unless the message is as its origin signed it.
func (v *Verifier) Verify(m *Message) error {
	claim := new(Hasher).Claim(m)
	return v.Check(&claim)
}

// Check reports errForged unless a claim is true.
func (v *Verifier) Check(c *Claim) error {
	b := &c.batch
	if !c.wellFormed {
		return errForged
	}
	if !v.genuine.has(*b) {
		vouchedFor := v.named.has(namedBatch{b.origin, nameBatch(b.root, b.signature[:])})
		if !vouchedFor && !b.origin.Verify(signedText(b.root), b.signature[:]) {
			return errForged
		}
		v.genuine.add(*b)
	}
	if len(c.previous) == len(batchName{}) {
		v.named.add(namedBatch{b.origin, batchName(c.previous)})
	}
	return nil
}

// recent is the last few things that it was given, the latest first.
type recent[T comparable] []T

func (r recent[T]) has(item T) bool { return slices.Contains(r, item) }

func (r *recent[T]) add(item T) {
	const remembered = 32
	*r = slices.Insert((*r)[:min(len(*r), remembered-1)], 0, item)
}
