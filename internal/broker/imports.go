package broker

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/message"
)

// importWindow is how many of the latest messages from providers a node recognises, across restarts.
const importWindow = 131072

const (
	importPrefix = "import/"
	// A record has a source, and the low bytes of the key of the message that first brought it.
	shortKeySize     = 4
	importRecordSize = message.SourceSize + shortKeySize
	importPageSize   = 32 * importRecordSize
)

type sourceKey [message.SourceSize]byte

// imports remembers which message first brought each source here. Several gateways may publish one message of a
// provider, each under its own ID, and only where it is delivered do the copies meet.
type imports struct {
	first map[sourceKey]uint32 // part of the message's key
	pages []importPage         // oldest first
}

type importPage struct {
	number  uint64
	records []byte
}

func (p importPage) name() string { return fmt.Sprintf("%s%016x", importPrefix, p.number) }

func (im *imports) load(store *buffer.Store) {
	im.first = map[sourceKey]uint32{}
	pages := store.TakeState(importPrefix)
	for _, name := range slices.Sorted(maps.Keys(pages)) {
		number, err := strconv.ParseUint(name, 16, 64)
		if err != nil || len(pages[name])%importRecordSize != 0 {
			continue
		}
		im.pages = append(im.pages, importPage{number, pages[name]})
		for record := range slices.Chunk(pages[name], importRecordSize) {
			im.first[sourceKey(record)] = binary.BigEndian.Uint32(record[message.SourceSize:])
		}
	}
}

// remember makes a source part of the next commit.
func (im *imports) remember(store *buffer.Store, source sourceKey, id message.ID) {
	if len(im.pages) == 0 {
		im.pages = []importPage{{}}
	} else if last := im.pages[len(im.pages)-1]; len(last.records) >= importPageSize {
		im.pages = append(im.pages, importPage{number: last.number + 1})
	}
	page := &im.pages[len(im.pages)-1]
	im.first[source] = uint32(id.Key())
	page.records = append(page.records, source[:]...)
	page.records = binary.BigEndian.AppendUint32(page.records, im.first[source])
	store.PutState(page.name(), page.records)
	oldest := im.pages[0]
	withoutOldest := len(im.first) - len(oldest.records)/importRecordSize
	if withoutOldest >= importWindow {
		for record := range slices.Chunk(oldest.records, importRecordSize) {
			delete(im.first, sourceKey(record))
		}
		store.PutState(oldest.name(), nil)
		im.pages = im.pages[1:]
	}
}

// isFirst reports whether a message is the one that first brought a source here.
func (im *imports) isFirst(source sourceKey, id message.ID) bool {
	first, known := im.first[source]
	return known && first == uint32(id.Key())
}

// forget drops a source whose message was not stored after all. It is among the latest.
func (im *imports) forget(store *buffer.Store, source sourceKey) {
	delete(im.first, source)
	for i := len(im.pages) - 1; i >= 0; i-- {
		page := &im.pages[i]
		for at := 0; at < len(page.records); at += importRecordSize {
			if sourceKey(page.records[at:]) == source {
				// A copy, since a commit that is under way has the old bytes.
				page.records = slices.Concat(page.records[:at], page.records[at+importRecordSize:])
				store.PutState(page.name(), page.records)
				return
			}
		}
	}
}

// repeatsImport reports whether another message has already brought here what this one brings.
func (b *Broker) repeatsImport(f *fields) bool {
	if !f.entry.Is(buffer.Imported) || !f.load() {
		return false
	}
	first, known := b.imports.first[sourceKey(f.message.Source)]
	return known && first != uint32(f.entry.ID().Key())
}

// admitImport reports whether an imported message that has just been delivered is to be shown.
func (b *Broker) admitImport(n *mesh.Locked, f *fields) bool {
	if b.repeatsImport(f) {
		b.afterRelease(n, f.entry)
		return false
	}
	if !f.load() {
		return !f.entry.Is(buffer.Gone) // a repeat is better than a loss
	}
	source := sourceKey(f.message.Source)
	if _, known := b.imports.first[source]; !known {
		b.imports.remember(n.Store, source, f.entry.ID())
	}
	return true
}
