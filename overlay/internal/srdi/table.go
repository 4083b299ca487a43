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
	if k.Table != other.Table || k.Field != "" && k.Field != other.Field {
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

// table maps keys to their holders, and back.
type table struct {
	holders map[Key][]id.ID
	records map[id.ID]map[Key]record
	size    int
}

func newTable() *table {
	return &table{holders: map[Key][]id.ID{}, records: map[id.ID]map[Key]record{}}
}

func (t *table) put(holder id.ID, key Key, r record) (stored bool) {
	if _, known := t.records[holder][key]; !known {
		if t.size == maxEntries || len(t.records[holder]) == maxEntriesPerPeer || !key.Fits() {
			return false
		}
		if t.records[holder] == nil {
			t.records[holder] = map[Key]record{}
		}
		t.holders[key] = append(t.holders[key], holder)
		t.size++
	}
	t.records[holder][key] = r
	return true
}

func (t *table) remove(holder id.ID, key Key) {
	if _, known := t.records[holder][key]; !known {
		return
	}
	t.size--
	if delete(t.records[holder], key); len(t.records[holder]) == 0 {
		delete(t.records, holder)
	}
	if t.holders[key] = slices.DeleteFunc(t.holders[key], func(peer id.ID) bool { return peer == holder }); len(t.holders[key]) == 0 {
		delete(t.holders, key)
	}
}

func (t *table) removeIf(gone func(record) bool) {
	for holder, records := range t.records {
		for key, r := range records {
			if gone(r) {
				t.remove(holder, key)
			}
		}
	}
}

func (t *table) find(pattern Key, now time.Time) []id.ID {
	var found []id.ID
	collect := func(key Key) {
		for _, holder := range t.holders[key] {
			if t.records[holder][key].expires.After(now) {
				found = append(found, holder)
			}
		}
	}
	if pattern.exact() {
		collect(pattern)
		return found
	}
	for key := range t.holders {
		if pattern.Matches(key) {
			collect(key)
		}
	}
	slices.Sort(found)
	return slices.Compact(found)
}

// saidBy returns the entries of a holder that came from the holder itself.
func (t *table) saidBy(holder id.ID, now time.Time) []Entry {
	var entries []Entry
	for key, r := range t.records[holder] {
		if r.from == holder && r.expires.After(now) {
			entries = append(entries, Entry{key, r.expires.Sub(now)})
		}
	}
	return entries
}
