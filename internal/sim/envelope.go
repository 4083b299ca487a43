package sim

import (
	"encoding/binary"
	"time"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

const (
	// priority is that of every topic and queue message: the default.
	priority = 4
	// QueueName is the queue to which every queue message goes.
	QueueName = "inbox"
	// firstEpoch is that of a node's first run, in which every simulated node is.
	firstEpoch = 1 << 40
	// startDate, in Unix milliseconds, is the date at which every scenario begins. Only its encoded length matters.
	startDate = 1_700_000_000_000
)

// envelope is a topic, queue or control message: the part that is the same on every node.
type envelope struct {
	shelf wire.Shelf
	// index numbers the messages of one shelf. A topic or queue message's is its place in the scenario.
	index     int
	stream    *stream
	seq       uint32
	key       uint64
	published time.Duration
	expired   bool

	header []byte
	proof  []byte
	batch  int   // the messages of one batch share a signature
	size   int64 // of the body as it travels
	stored int64 // what a topic or queue message counts against a buffer's limit

	// The rest is for control messages.
	previous      *envelope // the one that it replaces
	receiptFor    []int     // the messages that a receipt names, and previous does not
	subscriptions []int     // all those that an announcement lists
}

func (m *envelope) chunked() bool { return m.size > message.ChunkSize }

// stream is one node's messages to one destination, or its announcements, or its receipts for one other stream.
type stream struct {
	number int // in order of beginning
	origin *node
	route  message.Route
	id     message.StreamID
	last   *envelope

	// A stream of receipts has the numbers that its last one names, and the time at which that expires.
	receipted seqset.Set
	deadline  time.Duration
}

// idOf returns an ID whose key is the simulated node's.
func idOf(node int32) (id identity.ID) {
	binary.BigEndian.PutUint64(id[:], NodeKey(node))
	return id
}

// streamTo finds or begins one of the node's streams. Only a queue has a node.
func (n *node) streamTo(kind message.Kind, name string, queueNode identity.ID) *stream {
	route := message.Route{Kind: kind, Origin: idOf(n.index), Epoch: firstEpoch, Name: name, Node: queueNode}
	if n.streams[route] == nil {
		n.streamCount++
		n.streams[route] = &stream{number: n.streamCount, origin: n, route: route, id: route.Stream()}
	}
	return n.streams[route]
}

// next returns the stream's next message, with its header encoded. It has yet to be signed.
func (s *stream) next(index int, bodySize int64, ttl time.Duration) *envelope {
	n := s.origin
	n.serial++
	header := message.Header{
		Version: message.Version, Kind: s.route.Kind, Origin: s.route.Origin, Epoch: firstEpoch, Name: s.route.Name,
		Priority: priority, TTL: uint64(ttl.Milliseconds()), Timestamp: startDate + n.now.Milliseconds(),
		Serial: n.serial, Seq: 1,
	}
	m := &envelope{shelf: wire.Data, index: index, stream: s, published: n.now, size: bodySize}
	if s.last != nil {
		header.Seq = s.last.seq + 1
	}
	if s.route.Kind.IsControl() {
		m.shelf, header.Priority = wire.Control, message.MaxPriority
	} else if s.last != nil {
		header.Previous = n.samples.batchName
	}
	if s.route.Kind == message.KindQueue {
		header.Node = s.route.Node[:]
		m.size = n.samples.seal(&header, bodySize)
	}
	header.Size = uint32(m.size)
	m.header, _ = header.MarshalMsg(nil) // Its fields always encode.
	m.seq = header.Seq
	m.key = message.ID{Stream: s.id, Seq: m.seq}.Key()
	s.last = m
	return m
}

// sign gives proofs to messages that are published together.
func (w *world) sign(messages ...*envelope) {
	w.batches++
	for i, proof := range w.samples.proofsFor(len(messages)) {
		messages[i].proof, messages[i].batch = proof, w.batches
	}
}

// samples are signatures and seals made once by the real code. Every simulated message borrows them: they have the
// right lengths, and making new ones would take most of a run's time.
type samples struct {
	signer       *identity.Identity
	proofs       map[int][][]byte // by the number of messages that are signed together
	batchName    []byte
	sealed       message.Header
	chunkContent int64 // the sender's bytes in a full sealed chunk
	hashSize     int   // of the hash of one chunk
}

func newSamples() (*samples, error) {
	s := &samples{signer: identity.FromSeed([32]byte{}), proofs: make(map[int][][]byte)}
	first, second := new(message.Message), new(message.Message)
	first.Kind, second.Kind = message.KindTopic, message.KindTopic
	signer := message.NewSigner(s.signer)
	signer.Sign(first)
	signer.Sign(second)
	s.batchName = second.Previous

	id := s.signer.ID()
	s.sealed.Node = id[:]
	cipher, err := message.NewSealer(s.signer).Seal(&s.sealed)
	// These two are random, and nothing in a run may be.
	clear(s.sealed.SealingKey)
	clear(s.sealed.Salt)
	s.chunkContent = int64(cipher.ChunkContent())
	s.hashSize = len(message.AppendChunkHash(nil, nil))
	return s, err
}

func (s *samples) proofsFor(count int) [][]byte {
	if s.proofs[count] == nil {
		messages := make([]*message.Message, count)
		for i := range messages {
			messages[i] = &message.Message{Header: message.Header{Kind: message.KindReceipt, Seq: uint32(i)}}
		}
		message.NewSigner(s.signer).Sign(messages...)
		for _, m := range messages {
			s.proofs[count] = append(s.proofs[count], m.Proof)
		}
	}
	return s.proofs[count]
}

// seal marks a header as sealed, and returns the size that a body then has.
func (s *samples) seal(header *message.Header, bodySize int64) int64 {
	header.SealingKey, header.Salt = s.sealed.SealingKey, s.sealed.Salt
	tagSize := message.ChunkSize - s.chunkContent
	return bodySize + tagSize*piecesOf(bodySize, s.chunkContent)
}

// piecesOf counts the pieces that a size is cut into.
func piecesOf(size, piece int64) int64 { return (size + piece - 1) / piece }

// inlineSize is the length of the body inside the envelope. A long body is replaced there by its chunks' hashes.
func (s *samples) inlineSize(m *envelope) int {
	if m.chunked() {
		return int(piecesOf(m.size, message.ChunkSize)) * s.hashSize
	}
	return int(m.size)
}
