package identity

import (
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/jims-mesh/jims/internal/base/atomicfile"
	"github.com/jims-mesh/jims/internal/base/disk"
)

// Epoch names one run of a node. The top 24 bits count its starts, which orders its runs. The other 40 are random,
// so a wiped, restored or cloned node does not repeat an epoch, and so never reuses a message number.
type Epoch uint64

const (
	epochRandomBits = 40
	epochsKept      = 64
)

// Start is the number of the run, from 1.
func (e Epoch) Start() uint32 { return uint32(e >> epochRandomBits) }

// History is a node's latest epochs, oldest first.
type History []Epoch

// Epochs is the history kept in a data directory.
type Epochs struct {
	path    string
	history History
}

// OpenEpochs reads the history kept in dir. The file only orders runs and exposes clones, so a node starts even when
// it is missing or damaged. It fails if the file may be sound, and could not be read just now.
func OpenEpochs(dir string) (*Epochs, error) {
	e := &Epochs{path: filepath.Join(dir, epochsName)}
	card := disk.Card{Dir: dir}
	content, err := card.ReadFile(e.path)
	if err != nil && !disk.IsVerdict(err) {
		return nil, fmt.Errorf("cannot read the node's epochs: %w", err)
	}
	for word := range strings.FieldsSeq(string(content)) {
		if n, err := strconv.ParseUint(word, 16, 64); err == nil && len(word) == 16 {
			e.history = append(e.history, Epoch(n))
		}
	}
	return e, nil
}

// Begin adds a new epoch, even if the disk will not take it.
func (e *Epochs) Begin() History {
	e.history = e.history[max(0, len(e.history)-epochsKept+1):].Next()
	var content []byte
	for _, epoch := range e.history {
		content = fmt.Appendf(content, "%016x\n", uint64(epoch))
	}
	_ = atomicfile.Write(e.path, content)
	return e.history
}

// Next returns the history with one more run.
func (h History) Next() History {
	start := Epoch(1)
	if len(h) > 0 {
		start += Epoch(h.Current().Start())
	}
	random := randomSecret()
	low := Epoch(binary.BigEndian.Uint64(random[:]) >> (64 - epochRandomBits))
	return append(slices.Clone(h), start<<epochRandomBits|low)
}

// Current is the epoch of this run.
func (h History) Current() Epoch { return h[len(h)-1] }

// Foreign reports whether an epoch used under this node's ID must come from another device, or from a past that
// a restored backup has forgotten.
func (h History) Foreign(e Epoch) bool { return e.Start() >= h[0].Start() && !slices.Contains(h, e) }
