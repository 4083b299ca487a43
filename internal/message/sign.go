package message

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/jims-mesh/jims/internal/identity"
)

const (
	// hashSize keeps 160 bits of SHA-256: a carrier needs a second preimage, and each byte is paid on every hop.
	hashSize = 20
	// batchSize messages share a signature, which is the dearest step on ARMv6.
	batchSize = 64
	stepSize  = 1 + hashSize // which side the sibling is on, then the sibling
	maxProof  = ed25519.SignatureSize + 16*stepSize

	siblingOnRight = 0
	siblingOnLeft  = 1

	leafTag  = 0
	innerTag = 1
)

type hash [hashSize]byte

// ErrForged reports a message that its origin did not sign as it stands.
var ErrForged = errors.New("message does not match its origin's signature")

// AppendChunkHash adds a chunk to the list that stands in for a long body.
func AppendChunkHash(hashes, chunk []byte) []byte {
	sum := sha256.Sum256(chunk)
	return append(hashes, sum[:hashSize]...)
}

// HasChunk reports whether chunk is the piece of the body at index.
func (m *Message) HasChunk(index int, chunk []byte) bool {
	if !m.Chunked() || index < 0 || index >= m.Chunks() || len(chunk) != m.ChunkLen(index) {
		return false
	}
	sum := sha256.Sum256(chunk)
	return bytes.Equal(sum[:hashSize], m.Body[index*hashSize:][:hashSize])
}

func (e *Envelope) leaf() hash {
	lengths := [9]byte{leafTag}
	binary.BigEndian.PutUint32(lengths[1:], uint32(len(e.RawHeader)))
	binary.BigEndian.PutUint32(lengths[5:], uint32(len(e.Meta)))
	digest := sha256.New()
	digest.Write(lengths[:])
	digest.Write(e.RawHeader)
	digest.Write(e.Meta)
	digest.Write(e.Body)
	var sum [sha256.Size]byte
	return hash(digest.Sum(sum[:0]))
}

func join(left, right hash) hash {
	input := [1 + 2*hashSize]byte{innerTag}
	copy(input[1:], left[:])
	copy(input[1+hashSize:], right[:])
	sum := sha256.Sum256(input[:])
	return hash(sum[:])
}

func signedText(root hash) []byte { return append([]byte("jims batch"), root[:]...) }

// Sign completes messages whose Header, Meta and Body are set, with one signature for each 64.
func Sign(signer *identity.Identity, messages []*Message) {
	for batch := range slices.Chunk(messages, batchSize) {
		leaves := make([]hash, len(batch))
		for i, m := range batch {
			m.Version, m.Origin = Version, signer.ID()
			m.RawHeader, _ = m.Header.MarshalMsg(nil) // its fields always encode
			m.ID = ID{m.Route().Stream(), m.Seq}
			leaves[i] = m.leaf()
		}
		levels := merkleLevels(leaves)
		signature := signer.Sign(signedText(levels[len(levels)-1][0]))
		for i, m := range batch {
			m.Proof = appendPath(append(make([]byte, 0, len(signature)+len(levels)*stepSize), signature...), levels, i)
		}
	}
}

// merkleLevels returns the tree from its leaves up. A node without a sibling moves up unchanged.
func merkleLevels(level []hash) [][]hash {
	levels := [][]hash{level}
	for len(level) > 1 {
		var above []hash
		for pair := range slices.Chunk(level, 2) {
			if len(pair) == 1 {
				above = append(above, pair[0])
			} else {
				above = append(above, join(pair[0], pair[1]))
			}
		}
		level, levels = above, append(levels, above)
	}
	return levels
}

// appendPath writes the path from the root down, so that neighbours in a batch share most of their proofs.
func appendPath(proof []byte, levels [][]hash, leaf int) []byte {
	for height := len(levels) - 2; height >= 0; height-- {
		position := leaf >> height
		if sibling := position ^ 1; sibling < len(levels[height]) {
			proof = append(append(proof, byte(position&1)), levels[height][sibling][:]...)
		}
	}
	return proof
}

type checkedBatch struct {
	origin    identity.ID
	root      hash
	signature [ed25519.SignatureSize]byte
}

// Verifier checks signatures, once per batch. The zero value is ready; it is not safe for concurrent use.
type Verifier struct {
	checked []checkedBatch
	oldest  int
}

const batchesRemembered = 32

// Verify reports ErrForged unless the message is as its origin signed it.
func (v *Verifier) Verify(m *Message) error {
	if len(m.Proof) < ed25519.SignatureSize || len(m.Proof) > maxProof || (len(m.Proof)-ed25519.SignatureSize)%stepSize != 0 {
		return ErrForged
	}
	batch := checkedBatch{m.Origin, m.leaf(), [ed25519.SignatureSize]byte(m.Proof)}
	for at := len(m.Proof) - stepSize; at >= ed25519.SignatureSize; at -= stepSize {
		switch sibling := hash(m.Proof[at+1:]); m.Proof[at] {
		case siblingOnRight:
			batch.root = join(batch.root, sibling)
		case siblingOnLeft:
			batch.root = join(sibling, batch.root)
		default:
			return ErrForged
		}
	}
	if slices.Contains(v.checked, batch) {
		return nil
	}
	if !batch.origin.Verify(signedText(batch.root), batch.signature[:]) {
		return ErrForged
	}
	if len(v.checked) < batchesRemembered {
		v.checked = append(v.checked, batch)
	} else {
		v.checked[v.oldest], v.oldest = batch, (v.oldest+1)%batchesRemembered
	}
	return nil
}
