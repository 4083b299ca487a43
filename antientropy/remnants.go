package antientropy

import (
	"sync"

	"github.com/jims-mesh/jims/internal/base/cache"
	"github.com/jims-mesh/jims/internal/message"
)

// remnantsKept is how many cut chunks a node keeps: at most 1 MiB.
const remnantsKept = 16

// Remnants keeps, in memory, the start of each chunk that a contact was cut in the middle of. So a link on which no
// meeting lasts for a whole chunk still gets it across. A nil one keeps nothing. It is safe for concurrent use.
type Remnants struct {
	mu   sync.Mutex
	kept *cache.LRU[chunkID, []byte]
}

type chunkID struct {
	message message.ID
	index   uint32
}

// NewRemnants returns one for all the exchanges of a node.
func NewRemnants() *Remnants { return &Remnants{kept: cache.New[chunkID, []byte](remnantsKept)} }

func (r *Remnants) put(id chunkID, start []byte) {
	if r == nil || len(start) == 0 {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.kept.Add(id, start)
}

func (r *Remnants) take(id chunkID) []byte {
	if r == nil {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	start, _ := r.kept.Peek(id)
	r.kept.Remove(id)
	return start
}
