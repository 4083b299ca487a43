package message

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/jims-mesh/jims/internal/message/identity"
)

const (
	// hashSize keeps 160 bits of SHA-256. That is enough, since a forger would have to match a given hash and not just
	// find a collision, and every byte is sent again on every hop.
	hashSize = 20
	// batchSize messages share a signature, since signing is the slowest step on ARMv6.
	batchSize = 64
	stepSize  = 1 + hashSize // which side the sibling is on, then the sibling
	maxSteps  = 16
	maxProof  = ed25519.SignatureSize + maxSteps*stepSize

	siblingOnRight = 0
	siblingOnLeft  = 1

	leafTag  = 0
	innerTag = 1
	batchTag = 2
)

type hash [hashSize]byte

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

// batchName stands for a signed batch, its signature included, in the header of a later message. A name counts only
// for the origin that signed that header, so a forger would have to match one given hash, and 128 bits are enough.
type batchName [16]byte

func nameBatch(root hash, signature []byte) batchName {
	sum := sha256.Sum256(slices.Concat([]byte{batchTag}, root[:], signature))
	return batchName(sum[:])
}

// Signer signs the messages of one epoch. It is not safe for concurrent use.
type Signer struct {
	identity *identity.Identity
	latest   map[StreamID]batchName // the batch that has each stream's last message
}

// NewSigner returns a signer that has signed nothing.
func NewSigner(origin *identity.Identity) *Signer { return &Signer{origin, map[StreamID]batchName{}} }

// Sign completes messages whose Header, Meta and Body are set, with one signature for each 64.
func (s *Signer) Sign(messages ...*Message) {
	for batch := range slices.Chunk(messages, batchSize) {
		leaves := make([]hash, len(batch))
		for i, m := range batch {
			m.Version = Version
			m.Origin = s.identity.ID()
			m.ID = ID{m.Route().Stream(), m.Seq}
			if previous, ok := s.latest[m.ID.Stream]; ok {
				m.Previous = previous[:]
				delete(s.latest, m.ID.Stream) // once in a batch is enough
			}
			m.RawHeader, _ = m.Header.MarshalMsg(nil) // its fields always encode
			leaves[i] = m.leaf()
		}
		levels := merkleLevels(leaves)
		root := levels[len(levels)-1][0]
		signature := s.identity.Sign(signedText(root))
		name := nameBatch(root, signature)
		for i, m := range batch {
			m.Proof = appendPath(append(make([]byte, 0, len(signature)+len(levels)*stepSize), signature...), levels, i)
			if !m.Kind.IsControl() { // those replace each other, and so never travel together
				s.latest[m.ID.Stream] = name
			}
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
		level = above
		levels = append(levels, above)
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
