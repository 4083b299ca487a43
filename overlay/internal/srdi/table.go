package srdi

import (
	"slices"
	"strings"
	"time"

	"github.com/jims-mesh/jims/overlay/id"
)

// Limits on one index.
const (
	maxEntries        = 131072
	maxEntriesPerPeer = 1024
	maxKeyBytes       = 256
)

// Key is what an index is searched by. A value that begins or ends with * matches any start or end, and an
// empty field any field.
type Key struct {
	Table, Field, Value string
}

// Matches reports whether the pattern k covers another key.
func (k Key) Matches(other Key) bool {
	otherField := k.Field != "" && k.Field != other.Field
	if k.Table != other.Table || otherField {
		return false
	}
	rest, anyStart := strings.CutPrefix(k.Value, "*")
	rest, anyEnd := strings.CutSuffix(rest, "*")
	switch {
	case anyStart && anyEnd:
		return strings.Contains(other.Value, rest)
	case anyStart:
		return strings.HasSuffix(other.Value, rest)
	case anyEnd:
		return strings.HasPrefix(other.Value, rest)
	}
	return other.Value == rest
}

// Fits reports whether the key is short enough to be indexed.
func (k Key) Fits() bool {
	return len(k.Table)+len(k.Field)+len(k.Value) <= maxKeyBytes
}

func (k Key) exact() bool {
	return k.Field != "" && !strings.HasPrefix(k.Value, "*") && !strings.HasSuffix(k.Value, "*")
}

// record says until when a peer holds something, and who said so.
type record struct {
	from    id.ID
	expires time.Time
}

// table maps keys to their publishers, and back.
type table struct {
	publishers map[Key][]id.ID
	records    map[id.ID]map[Key]record
	size       int
}

func newTable() *table {
	return &table{publishers: map[Key][]id.ID{}, records: map[id.ID]map[Key]record{}}
}

func (t *table) put(publisher id.ID, key Key, r record) (stored bool) {
	if _, known := t.records[publisher][key]; !known {
		if t.size == maxEntries || len(t.records[publisher]) == maxEntriesPerPeer || !key.Fits() {
			return false
		}
		if t.records[publisher] == nil {
			t.records[publisher] = map[Key]record{}
		}
		t.publishers[key] = append(t.publishers[key], publisher)
		t.size++
	}
	t.records[publisher][key] = r
	return true
}

func (t *table) remove(publisher id.ID, key Key) {
	if _, known := t.records[publisher][key]; !known {
		return
	}
	t.size--
	delete(t.records[publisher], key)
	if len(t.records[publisher]) == 0 {
		delete(t.records, publisher)
	}
	t.publishers[key] = slices.DeleteFunc(t.publishers[key], func(peer id.ID) bool { return peer == publisher })
	if len(t.publishers[key]) == 0 {
		delete(t.publishers, key)
	}
}

func (t *table) removeIf(gone func(record) bool) {
	for publisher, records := range t.records {
		for key, r := range records {
			if gone(r) {
				t.remove(publisher, key)
			}
		}
	}
}

func (t *table) find(pattern Key, now time.Time) []id.ID {
	var found []id.ID
	collect := func(key Key) {
		for _, publisher := range t.publishers[key] {
			if t.records[publisher][key].expires.After(now) {
				found = append(found, publisher)
			}
		}
	}
	if pattern.exact() {
		collect(pattern)
		return found
	}
	for key := range t.publishers {
		if pattern.Matches(key) {
			collect(key)
		}
	}
	slices.Sort(found)
	return slices.Compact(found)
}

// saidBy returns the entries of a publisher that came from the publisher itself.
func (t *table) saidBy(publisher id.ID, now time.Time) []Entry {
	var entries []Entry
	for key, r := range t.records[publisher] {
		if r.from == publisher && r.expires.After(now) {
			entries = append(entries, Entry{key, r.expires.Sub(now)})
		}
	}
	return entries
}
