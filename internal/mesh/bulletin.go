package mesh

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

const (
	airKeySize, shortKeySize = 4, 2
	// timesListed is in how many beacons a message is listed, and a changed list of neighbours sent, since each may be
	// lost. While the air is busy that list is also repeated every hearsEvery beacons.
	timesListed = 3
	hearsEvery  = 30
	// maxListed and maxHears bound the lists. With more neighbours than that, a node lists none.
	maxListed, maxHears = 96, 128
)

// shortKey stands for a node in a bulletin.
type shortKey uint16

func shortKeyOf(node uint64) shortKey { return shortKey(node) }

func readShortKeys(list []byte) (keys []shortKey) {
	for ; len(list) >= shortKeySize; list = list[shortKeySize:] {
		keys = append(keys, shortKey(binary.BigEndian.Uint16(list)))
	}
	return keys
}

// Bulletin returns the next beacon's, with at most so many bytes in its lists. What it holds counts as aired.
func (c *Core) Bulletin(room int) *wire.Bulletin {
	return Get(c, func(n *Locked) *wire.Bulletin {
		b := &wire.Bulletin{Parcels: n.airWhatIsDue(room)}
		b.Has = n.air.list(room - len(b.Parcels))
		b.Hears = n.listNeighbours(room - len(b.Parcels) - len(b.Has))
		return b
	})
}

func (n *Locked) airWhatIsDue(room int) (parcels []byte) {
	now := n.Store.Now()
	var writer wire.TightWriter
	for _, a := range n.air.all {
		if a.dueAt == 0 || a.dueAt > now || !n.stillWorthAiring(now, a) {
			continue
		}
		longer, readable := n.appendAired(now, &writer, parcels, a)
		switch {
		case !readable || len(longer) > room && len(parcels) == 0:
			n.giveUpAiring(a)
			n.peers.signal() // for those that follow it
			return parcels
		case len(longer) > room:
			n.peers.signal() // the rest needs another beacon
			return parcels
		}
		parcels = longer
		n.noteAired(now, a)
	}
	return parcels
}

func (n *Locked) appendAired(now time.Duration, w *wire.TightWriter, parcels []byte, a *airing) ([]byte, bool) {
	e := a.entry
	m, err := n.Store.Read(e)
	if err != nil {
		return nil, false
	}
	parcel := antientropy.Parcel{Message: m, Age: m.Lifetime() - (e.Deadline - now)}
	if !m.Kind.IsControl() {
		parcel.Copy = n.policy.Give(now, n.core.self.Key(), n.custody.View(now, e))
	}
	return w.Append(parcels, parcel.InTransit(), false), true
}

func (n *Locked) noteAired(now time.Duration, a *airing) {
	a.aired++
	a.airedAt = now
	a.dueAt = 0
	n.air.busyUntil = now + quietAfter
	if a.entry.Is(buffer.Own) && !a.entry.Stream.Kind.IsControl() && !a.entry.Is(buffer.Sent) {
		n.Store.MarkSent(a.entry)
	}
}

// list returns wire.Bulletin.Has.
func (r *air) list(room int) (keys []byte) {
	room = min(room, maxListed*airKeySize)
	// Those that have been listed least come first.
	for left := timesListed; left > 0; left-- {
		for _, a := range r.all {
			if a.toList == left && len(keys)+airKeySize <= room {
				keys = binary.BigEndian.AppendUint32(keys, uint32(airKeyOf(a.id)))
			}
		}
	}
	for key := range slices.Chunk(keys, airKeySize) {
		r.byKey[airKey(binary.BigEndian.Uint32(key))].toList--
	}
	return keys
}

// listNeighbours returns wire.Bulletin.Hears, if it is due.
func (n *Locked) listNeighbours(room int) (keys []byte) {
	r := &n.air
	r.beaconsSinceHears++
	repeatDue := r.beaconsSinceHears >= hearsEvery && n.Store.Now() < r.busyUntil
	if r.hearsLeft == 0 && !repeatDue || n.peers.listeners*shortKeySize > min(room, maxHears*shortKeySize) {
		return nil
	}
	for p := range n.peers.all {
		if p.listens {
			keys = binary.BigEndian.AppendUint16(keys, uint16(shortKeyOf(p.key)))
		}
	}
	r.hearsLeft = max(r.hearsLeft-1, 0)
	r.beaconsSinceHears = 0
	return keys
}

// Overhear takes what the node wants of the messages that a neighbour has aired. It does not wait for the disk.
func (p *Peer) Overhear(parcels []byte) {
	if len(parcels) == 0 {
		return
	}
	heard := readAired(parcels)
	p.core.Do(func(n *Locked) {
		heard = slices.DeleteFunc(heard, func(h overheard) bool { return !p.noteOverheard(n, h.Parcel) })
	})
	var verifier message.Verifier
	heard = slices.DeleteFunc(heard, func(h overheard) bool { return verifier.Check(&h.claim) != nil })
	if len(heard) == 0 || p.core.store.Writable(int64(len(heard))*(maxAired+buffer.Overhead)) != nil {
		return
	}
	p.core.Do(func(n *Locked) {
		var taken []antientropy.Parcel
		for _, h := range heard {
			if n.isNext(h.Message, taken) {
				taken = append(taken, h.Parcel)
			}
		}
		k := &Contact{core: p.core, peer: p} // for the taking only
		k.takeAll(n, taken, make([]wire.Verdict, len(taken)))
	})
}

// overheard is an aired message whose signature has yet to be checked.
type overheard struct {
	antientropy.Parcel
	claim message.Claim
}

// readAired returns the messages before the first that is malformed.
func readAired(parcels []byte) (heard []overheard) {
	var reader wire.TightReader
	var hasher message.Hasher
	for len(parcels) > 0 {
		tight, rest, err := reader.Read(parcels, &hasher)
		if err != nil || tight.Apart {
			break
		}
		parcel, err := antientropy.ParseParcel(tight)
		if err != nil || parcel.Chunked() || parcel.Kind == message.KindQueue {
			break
		}
		heard = append(heard, overheard{parcel, hasher.Claim(parcel.Message)})
		parcels = rest
	}
	return heard
}

// noteOverheard records that the peer has aired a message, and reports whether the node should take it.
func (p *Peer) noteOverheard(n *Locked, parcel antientropy.Parcel) bool {
	now := n.Store.Now()
	n.air.busyUntil = now + quietAfter
	if !parcel.Kind.IsControl() && !n.directory.WantedHere(new(parcel.Route())) {
		return false // whether it should carry one is for routing to say, in a contact
	}
	verdict := n.verdictOn(parcel.ID)
	a := n.air.of(parcel.ID)
	if a == nil {
		a = n.air.begin(parcel.ID, now)
	}
	if a == nil {
		return false
	}
	if len(a.airers) < maxAirers && !slices.Contains(a.airers, p.key) {
		a.airers = append(a.airers, p.key)
	}
	if verdict == wire.Held {
		a.toList = timesListed
	}
	if e := n.Store.Get(parcel.ID); e != nil && e.Is(buffer.Shared) {
		a.entry = e
		p.known.of(e.Stream.ID).Add(e.Seq)
	}
	// One that a contact has asked for would come twice, and be reported to its giver as held.
	return verdict == wire.Want && !n.transfers.isFetching(parcel.ID)
}

// isNext reports whether taking a message keeps its stream in order. If not, it will come again with the one before it.
func (n *Locked) isNext(m *message.Message, with []antientropy.Parcel) bool {
	before := message.ID{Stream: m.ID.Stream, Seq: m.Seq - 1}
	if m.Kind.IsControl() || before.Seq == 0 || n.verdictOn(before) != wire.Want {
		return true
	}
	return slices.ContainsFunc(with, func(p antientropy.Parcel) bool { return p.ID == before })
}
