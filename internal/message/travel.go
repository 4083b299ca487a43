package message

import (
	"bytes"
	"crypto/ed25519"
)

// What follows makes proofs cheaper to send. A proof that has been through it is checked like any other, by any
// release.

// SignedAlone reports whether a message has a signature to itself, which its origin could trade for a share in one.
func (m *Message) SignedAlone() bool {
	if len(m.Proof) != ed25519.SignatureSize || m.Chunked() || m.Session != nil || m.Kind.IsControl() {
		return false
	}
	// A header that this release would write differently has something that it must not drop.
	encoded, _ := m.Header.MarshalMsg(nil)
	return bytes.Equal(encoded, m.RawHeader)
}

// SignAgain signs together some of the signer's messages that were SignedAlone. Their IDs and content stay the same.
func (s *Signer) SignAgain(messages ...*Message) {
	for _, m := range messages {
		m.Previous = nil
	}
	s.Sign(messages...)
}

// Turn finds where the proof of a batch's message parts from that of an earlier one. The sibling at that step is a node
// that the earlier proof led through, so whoever has checked that need not be sent it. The rest begins at after.
func Turn(earlier, proof []byte) (at, after int, found bool) {
	if len(earlier) < ed25519.SignatureSize || !bytes.HasPrefix(proof, earlier[:ed25519.SignatureSize]) {
		return 0, 0, false
	}
	for at = ed25519.SignatureSize; at+stepSize <= min(len(earlier), len(proof)); at += stepSize {
		if !bytes.Equal(earlier[at:at+stepSize], proof[at:at+stepSize]) {
			return at, at + stepSize, earlier[at] == siblingOnRight && proof[at] == siblingOnLeft
		}
	}
	return 0, 0, false
}

// AppendTurn adds the step that Turn left out to the start of a proof. The earlier message must be the last that the
// hasher was given; otherwise the proof is wrong, and fails its check.
func (h *Hasher) AppendTurn(start []byte) []byte {
	depth := min(max(len(start)-ed25519.SignatureSize, 0)/stepSize, maxSteps-1)
	return append(append(start, siblingOnLeft), h.joins[depth].left[:]...)
}
