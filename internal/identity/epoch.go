package identity

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/jims-mesh/jims/internal/atomicfile"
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

// Begin adds a new epoch to the history kept in dir. The file only orders runs and exposes clones,
// so a node starts even when it can be neither read nor written.
func Begin(dir string) History {
	path := filepath.Join(dir, "epochs")
	content, _ := os.ReadFile(path)
	var history History
	for word := range strings.FieldsSeq(string(content)) {
		if n, err := strconv.ParseUint(word, 16, 64); err == nil && len(word) == 16 {
			history = append(history, Epoch(n))
		}
	}
	history = history[max(0, len(history)-epochsKept+1):].Next()
	content = nil
	for _, epoch := range history {
		digits := strconv.FormatUint(uint64(epoch), 16)
		content = append(content, strings.Repeat("0", 16-len(digits))+digits+"\n"...)
	}
	_ = atomicfile.Write(path, content)
	return history
}

// Next returns the history with one more run.
func (h History) Next() History {
	start := Epoch(1)
	if len(h) > 0 {
		start += Epoch(h.Current().Start())
	}
	random := randomSecret()
	return append(slices.Clone(h), start<<epochRandomBits|Epoch(binary.BigEndian.Uint64(random[:])>>(64-epochRandomBits)))
}

// Current is the epoch of this run.
func (h History) Current() Epoch { return h[len(h)-1] }

// Foreign reports whether an epoch used under this node's ID must come from another device, or from a past that
// a restored backup has forgotten.
func (h History) Foreign(e Epoch) bool { return e.Start() >= h[0].Start() && !slices.Contains(h, e) }
