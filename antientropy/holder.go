package antientropy

import (
	"context"
	"time"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/routing"
)

// Holder is one node's messages as an exchange with one peer sees them. The exchange calls its Giver and its Taker
// from different goroutines.
type Holder interface {
	Giver
	Taker
	// Shelves summarises what the node would share with anyone.
	Shelves() wire.Shelves
	// Keys returns the message.ID.Key of everything on a shelf.
	Keys(shelf wire.Shelf) []uint64
	// Profile returns what the peer should know to choose its offers, or nil if it has been told.
	Profile() []byte
	// Learn takes in the peer's profile and, at the start, its shelves.
	Learn(profile []byte, shelves *wire.Shelves) error
}

// Giver is the side of a Holder that messages leave by.
type Giver interface {
	// Changed signals that Candidates or Profile may have something new.
	Changed() <-chan struct{}
	// Candidates returns what to offer that has not been offered, best first. Surveyed is set when they come from a
	// look at everything held, rather than at new arrivals, so that the peer may well have most of them.
	Candidates() (batches []Batch, surveyed bool)
	// Lend prepares to send messages that the peer asked for. If it returns a channel they must wait until that is
	// closed, which is when a commit that must precede their leaving is on disk.
	Lend(batches []Batch) <-chan struct{}
	// Load returns a message that was lent, or false if it is no longer to be given.
	// The caller closes the chunks, which are nil for a short message.
	Load(id message.ID) (Parcel, Chunks, bool)
	// Doubt reports that the peer found a message damaged. If the stored copy is at fault, it is not loaded again.
	Doubt(id message.ID)
	// Settle reports the peer's last word on messages.
	Settle(stream message.StreamID, seqs seqset.Set, verdict wire.Verdict)
}

// Taker is the side of a Holder that messages arrive by.
type Taker interface {
	// Judge looks at the lowest of some offered numbers, until it wants limit of them. It returns them by verdict:
	// Want, which reserves them for this exchange, Held, Refused, or Busy while another exchange is fetching them.
	Judge(stream message.StreamID, offered seqset.Set, limit int) map[wire.Verdict]*seqset.Set
	// Forgo gives up a wanted message that will not come.
	Forgo(id message.ID)
	// Take stores short messages whose signatures are good, and returns a verdict on each once they are on disk.
	Take(ctx context.Context, parcels []Parcel) []wire.Verdict
	// Begin starts or resumes a chunked message. Without a download, the verdict says why.
	Begin(parcel Parcel) (Download, wire.Verdict)
}

// Batch is messages of one stream that are equally urgent.
type Batch struct {
	Shelf  wire.Shelf
	Stream message.StreamID
	Seqs   seqset.Set
	// Rank orders batches: the higher goes first.
	Rank uint32
	// Wanted is set if the peer is their destination and is not known to have them.
	Wanted bool
	// Lane stands for the origin. Lanes take turns, so that no origin keeps a contact to itself, whatever its rank.
	Lane uint8
	// Partial is set for long messages that this node is itself still fetching. It needs wire.ReadsSlices.
	Partial bool
}

// Parcel is a message in transit.
type Parcel struct {
	*message.Message
	Age  time.Duration
	Copy routing.Copy
}

// Chunks reads a long body.
type Chunks interface {
	ReadChunk(index int, into []byte) ([]byte, error)
	Close() error
}

// Download gathers a long body. Either Finish or Abandon ends it.
type Download interface {
	// Missing returns the indexes of the chunks that are needed.
	Missing() seqset.Set
	// Write stores a chunk that has been verified.
	Write(index int, chunk []byte) error
	// Finish returns the verdict on the whole message once it is on disk.
	Finish(ctx context.Context) wire.Verdict
	// Abandon keeps what has come for a later contact.
	Abandon()
}
