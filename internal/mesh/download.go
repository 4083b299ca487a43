package mesh

import (
	"bytes"
	"context"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

// download is a long body that is arriving. It implements antientropy.Download.
type download struct {
	contact *Contact
	parcel  antientropy.Parcel
	entry   *buffer.Entry
	body    *buffer.Body
	// have is the entry's set in transfers.partials.
	have *seqset.Set
	// fromEarlierRun is set if the body's file must be read to learn which chunks it has.
	fromEarlierRun bool
	lastChunk      time.Duration // when it came, or the download began
}

// Begin implements antientropy.Taker.
func (k *Contact) Begin(parcel antientropy.Parcel) (antientropy.Download, wire.Verdict) {
	var d *download
	var verdict wire.Verdict
	k.core.Do(func(n *Locked) {
		d, verdict = k.begin(n, parcel)
		if d == nil {
			n.transfers.release(k, parcel.ID)
		}
	})
	if d == nil {
		return nil, verdict
	}
	if d.fromEarlierRun {
		sound := d.soundChunks()
		k.core.Do(func(*Locked) { d.have.AddSet(sound) })
	}
	return d, wire.Want
}

func (k *Contact) begin(n *Locked, parcel antientropy.Parcel) (*download, wire.Verdict) {
	k.progress = n.Store.Now()
	e, verdict := k.partialEntry(n, parcel)
	if e == nil {
		return nil, verdict
	}
	// The chunks are checked against the stored hashes, which an origin that signs twice could make differ from these.
	stored, err := n.Store.Read(e)
	if err != nil || !bytes.Equal(stored.Body, parcel.Body) || stored.Size != parcel.Size {
		return nil, wire.Refused
	}
	parcel.Message = stored
	body, err := n.Store.OpenBody(e, stored)
	if err != nil {
		return nil, wire.Refused
	}
	d := &download{contact: k, parcel: parcel, entry: e, body: body, have: n.transfers.partials[parcel.ID]}
	d.lastChunk = n.Store.Now()
	if d.have == nil {
		d.fromEarlierRun = true
		d.have = new(seqset.Set)
		n.transfers.partials[parcel.ID] = d.have
	}
	return d, wire.Want
}

// partialEntry finds or makes the entry that a long message's chunks go to, or says why there is none.
func (k *Contact) partialEntry(n *Locked, parcel antientropy.Parcel) (*buffer.Entry, wire.Verdict) {
	e := n.Store.Get(parcel.ID)
	switch {
	case e != nil && e.Is(buffer.Partial):
		return e, wire.Want
	case e != nil:
		return nil, wire.Held
	case n.Store.Writable(int64(parcel.Size)) != nil:
		return nil, wire.Refused
	}
	e, verdict := k.admit(n, parcel)
	if e != nil {
		n.transfers.partials[parcel.ID] = new(seqset.Set)
		n.Commit()
	}
	return e, verdict
}

func (d *download) soundChunks() (sound seqset.Set) {
	space := make([]byte, message.ChunkSize)
	for index := range d.parcel.Chunks() {
		if _, err := d.body.ReadChunk(index, space); err == nil {
			sound.Add(uint32(index))
		}
	}
	return sound
}

func (d *download) Missing() (missing seqset.Set) {
	missing.AddRange(seqset.Range{Last: uint32(d.parcel.Chunks() - 1)})
	d.contact.core.Do(func(*Locked) { missing.RemoveSet(*d.have) })
	return missing
}

func (d *download) Write(index int, chunk []byte) error {
	if err := d.body.WriteChunk(index, chunk); err != nil {
		return err
	}
	d.contact.core.Do(func(n *Locked) {
		d.have.Add(uint32(index))
		now := n.Store.Now()
		n.noteChunk(d.entry, d.contact.peer, now-d.lastChunk)
		d.lastChunk, d.contact.progress = now, now
		n.releaseReceipts() // what the contact still fetches is no backlog of theirs
	})
	return nil
}

func (d *download) Finish(ctx context.Context) (verdict wire.Verdict) {
	syncErr := d.body.Sync()
	_ = d.body.Close()
	commit := Get(d.contact.core, func(n *Locked) *buffer.Commit {
		verdict = d.complete(n, syncErr)
		return d.contact.commitTaken(n)
	})
	if commit.Wait(ctx) != nil {
		return wire.Refused
	}
	return verdict
}

// complete makes the entry whole. Meanwhile it may have been evicted, or another contact may have completed it.
func (d *download) complete(n *Locked, syncErr error) wire.Verdict {
	e := d.entry
	id := d.parcel.ID
	n.transfers.release(d.contact, id)
	switch {
	case syncErr != nil && e.Is(buffer.Partial):
		n.Store.Remove(e, buffer.Undone)
		return wire.Refused
	case e.Is(buffer.Gone) && n.verdictOn(id) == wire.Want:
		return wire.Refused
	case e.Is(buffer.Gone) || !e.Is(buffer.Partial):
		return wire.Held
	}
	delete(n.transfers.partials, id)
	e.Copy = d.parcel.Copy.Received()
	n.Store.Complete(e)
	d.contact.received(n, e, d.parcel)
	return wire.Stored
}

func (d *download) Abandon() {
	_ = d.body.Close()
	d.contact.core.Do(func(n *Locked) {
		n.transfers.release(d.contact, d.parcel.ID)
		// If another contact is fetching it too, that one's next chunk has it passed on again.
		delete(n.transfers.passing, d.parcel.ID)
		n.peers.signal()
	})
}
