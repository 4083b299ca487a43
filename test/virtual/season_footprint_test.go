package virtual

import (
	"io/fs"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/jims-mesh/jims/internal/mesh"
)

// footprint is what the whole fleet takes.
type footprint struct {
	heap, disk int64
	// entries counts what the buffers hold, control messages too. It tells a busier spell from a leak.
	entries int
}

// capped names the functions that fill a node's copy of its journal and its log of events. Each has a fixed size, which
// a quiet node takes longer than a season to reach. They would look like a leak, and hide one that is real.
var capped = []string{"buffer/internal/kvstore.(*journal).append", "internal/mesh/events.(*Log).Add"}

func sampleHeapFinely(t *testing.T) {
	before := runtime.MemProfileRate
	runtime.MemProfileRate = 32 << 10
	t.Cleanup(func() { runtime.MemProfileRate = before })
}

// excusedBytes is the part of the heap that the capped functions hold, or the ledger, which remembers every message.
// What the profile has not sampled counts as growth.
func excusedBytes() (bytes int64) {
	count, _ := runtime.MemProfile(nil, false)
	const spare = 256 // for records that come meanwhile
	records := make([]runtime.MemProfileRecord, count+spare)
	count, _ = runtime.MemProfile(records, false)
	for _, record := range records[:count] {
		if isCapped(record.Stack()) || isLedger(record.Stack()) {
			bytes += record.InUseBytes()
		}
	}
	return bytes
}

func isCapped(stack []uintptr) bool {
	frames := runtime.CallersFrames(stack)
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		if slices.ContainsFunc(capped, func(name string) bool { return strings.HasSuffix(frame.Function, name) }) {
			return true
		}
	}
	return false
}

// isLedger reports whether the ledger itself made an allocation. What a node allocates to answer it is the node's.
func isLedger(stack []uintptr) bool {
	frames := runtime.CallersFrames(stack)
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		if strings.Contains(frame.Function, "jims-mesh/jims/") {
			return strings.Contains(frame.Function, "virtual.(*ledger)")
		}
	}
	return false
}

func (s *season) measure() (f footprint) {
	runtime.GC()
	runtime.GC() // pools keep what they hold through one collection
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	f.heap = int64(memory.HeapAlloc) - excusedBytes()
	for _, n := range s.nodes {
		used := diskUse(n.dir)
		if bound := n.limit*3/2 + 16<<20; used > bound {
			s.air.t.Errorf("%s takes %d bytes of its card, where the limit is %d", n.name, used, bound)
		}
		f.disk += used
		if n.current != nil {
			f.entries += mesh.Get(n.current.core, countEntries)
		}
	}
	return f
}

func countEntries(n *mesh.Locked) (count int) {
	for stream := range n.Store.Streams() {
		count += stream.Len()
	}
	return count
}

func diskUse(dir string) (bytes int64) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil {
			return nil //nolint:nilerr // the node has just deleted it
		}
		if info, err := entry.Info(); err == nil {
			bytes += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return nil
	})
	return bytes
}

// checkFlat compares the last third of a whole season with the third before. The buffers fill during the first.
func (s *season) checkFlat(footprints []footprint) {
	peak := func(part []footprint) (most footprint) {
		for _, f := range part {
			most = footprint{max(most.heap, f.heap), max(most.disk, f.disk), max(most.entries, f.entries)}
		}
		return most
	}
	third := len(footprints) / 3
	middle, last := peak(footprints[third:2*third]), peak(footprints[2*third:])
	s.air.t.Logf("heap %d KiB and then %d; disk %d MiB and then %d; %d entries and then %d",
		middle.heap>>10, last.heap>>10, middle.disk>>20, last.disk>>20, middle.entries, last.entries)
	if s.days == seasonDays && (last.heap > middle.heap*5/4 || last.disk > middle.disk*5/4) {
		s.air.t.Error("memory or disk has grown by over a quarter")
	}
}
