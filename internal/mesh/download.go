package mesh

import (
	"context"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

// partial is the chunks that a Partial entry is known to have. It is not stored: after a restart the chunks'
// hashes tell, which is also right after a power cut.
type partial struct{ have seqset.Set }

type download struct {
	contact *Contact
	parcel  antientropy.Parcel
	entry   *buffer.Entry
	body    *buffer.Body
	partial *partial
}

// Begin implements antientropy.Taker.
func (k *Contact) Begin(parcel antientropy.Parcel) (antientropy.Download, wire.Verdict) {
	d, resumed, verdict := k.begin(parcel)
	if d == nil {
		return nil, verdict
	}
	if resumed {
		var have seqset.Set
		space := make([]byte, message.ChunkSize)
		for index := range parcel.Chunks() {
			if _, err := d.body.ReadChunk(index, space); err == nil {
				have.Add(uint32(index))
			}
		}
		k.core.Lock()
		d.partial.have.AddSet(have)
		k.core.Unlock()
	}
	return d, wire.Want
}

// begin reports whether the body's file is from an earlier run, and so must be read to learn what it holds.
func (k *Contact) begin(parcel antientropy.Parcel) (d *download, resumed bool, verdict wire.Verdict) {
	c := k.core
	c.Lock()
	defer c.Unlock()
	defer func() {
		if d == nil {
			k.unclaim(parcel.ID)
		}
	}()
	k.progress = c.store.Now()
	e := c.store.Get(parcel.ID)
	if e == nil {
		if c.store.Writable(int64(parcel.Size)) != nil {
			return nil, false, wire.Refused
		}
		if e, verdict = k.admit(parcel); e == nil {
			return nil, false, verdict
		}
		c.partials[parcel.ID] = new(partial)
		c.Commit()
	} else if !e.Is(buffer.Partial) {
		return nil, false, wire.Held
	}
	// The chunks are checked against the stored hashes, which an origin that signs twice could make differ from these.
	stored, err := c.store.Read(e)
	if err != nil || string(stored.Body) != string(parcel.Body) || stored.Size != parcel.Size {
		return nil, false, wire.Refused
	}
	parcel.Message = stored
	body, err := c.store.OpenBody(e, stored)
	if err != nil {
		return nil, false, wire.Refused
	}
	if resumed = c.partials[parcel.ID] == nil; resumed {
		c.partials[parcel.ID] = new(partial)
	}
	return &download{k, parcel, e, body, c.partials[parcel.ID]}, resumed, wire.Want
}

func (d *download) Missing() (missing seqset.Set) {
	d.contact.core.Lock()
	defer d.contact.core.Unlock()
	missing.AddRange(seqset.Range{Last: uint32(d.parcel.Chunks() - 1)})
	missing.RemoveSet(d.partial.have)
	return missing
}

func (d *download) Write(index int, chunk []byte) error {
	if err := d.body.WriteChunk(index, chunk); err != nil {
		return err
	}
	c := d.contact.core
	c.Lock()
	defer c.Unlock()
	d.partial.have.Add(uint32(index))
	d.contact.progress = c.store.Now()
	return nil
}

func (d *download) Finish(ctx context.Context) wire.Verdict {
	err := d.body.Sync()
	_ = d.body.Close()
	k, c := d.contact, d.contact.core
	c.Lock()
	k.unclaim(d.parcel.ID)
	verdict := wire.Stored
	switch {
	case err != nil && d.entry.Is(buffer.Partial): // another contact may have completed it
		verdict = wire.Refused
		c.store.Remove(d.entry, buffer.Undone)
	case d.entry.Is(buffer.Gone) && c.standingOf(d.parcel.ID) == wire.Want:
		verdict = wire.Refused
	case d.entry.Is(buffer.Gone) || !d.entry.Is(buffer.Partial):
		verdict = wire.Held
	default:
		delete(c.partials, d.parcel.ID)
		d.entry.Copy = d.parcel.Copy.Received()
		c.store.Complete(d.entry)
		k.received(d.entry, d.parcel)
	}
	return k.finish(ctx, []wire.Verdict{verdict})[0]
}

func (d *download) Abandon() {
	_ = d.body.Close()
	d.contact.Forgo(d.parcel.ID)
}
