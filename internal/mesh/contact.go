package mesh

import (
	"bytes"
	"fmt"
	"math"
	"time"

	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/routing/evict"
)

// Contact is the node's side of one exchange with a peer. It implements antientropy.Holder.
type Contact struct {
	core    *Core
	peer    *Peer
	changed chan struct{}
	yield   <-chan struct{}

	offered       marks // and not yet answered
	loans         map[message.ID]loan
	lanes         map[uint64]uint8 // by origin
	relayFrom     time.Duration    // zero until the first offers
	passedOver    time.Duration    // since when control messages have been left for a later contact; zero if none has
	told          bool
	toldOf        []byte // our topics, as the peer last heard them
	roomNews      bool
	progress      time.Duration // when the peer last sent something that we asked for
	diskGoodUntil time.Duration
	tally         Tally
}

// Tally counts the topic and queue messages that a contact moved.
type Tally struct{ Sent, Received int }

// Open begins a contact, which should end as soon as it can once yield is closed. The peer's last one must be closed.
func (p *Peer) Open(yield <-chan struct{}) *Contact {
	p.core.Lock()
	defer p.core.Unlock()
	p.contact = &Contact{core: p.core, peer: p, yield: yield, changed: make(chan struct{}, 1), offered: marks{}, loans: map[message.ID]loan{}, lanes: map[uint64]uint8{}}
	p.openFar()
	return p.contact
}

// Close ends a contact, takes back what was lent but never sent, and lets other contacts fetch what this one did not.
func (k *Contact) Close() Tally {
	c := k.core
	c.Lock()
	defer c.Unlock()
	now := c.store.Now()
	for id, loan := range k.loans {
		k.recall(now, c.store.Get(id), loan)
	}
	for id, claimant := range c.claims {
		if claimant == k {
			delete(c.claims, id)
		}
	}
	k.peer.stale = k.peer.stale || len(k.offered) > 0 || k.passedOver != 0
	k.peer.contact = nil
	k.peer.closeFar()
	c.signal()
	return k.tally
}

func (k *Contact) yielding() bool {
	select {
	case <-k.yield:
		return true
	default:
		return false
	}
}

// Changed implements antientropy.Giver.
func (k *Contact) Changed() <-chan struct{} { return k.changed }

// Shelves implements antientropy.Holder.
func (k *Contact) Shelves() wire.Shelves {
	k.core.Lock()
	defer k.core.Unlock()
	return k.core.shelves.Shelves
}

// Profile implements antientropy.Holder.
func (k *Contact) Profile() []byte {
	c, p := k.core, k.peer
	c.Lock()
	defer c.Unlock()
	now := c.store.Now()
	gossip := !k.told || p.usable && c.policy.HasNews(now, p.key)
	if !gossip && !k.roomNews && !p.mustHearOfDropped() && bytes.Equal(k.toldOf, c.announcer.filter) {
		return nil
	}
	profile := wire.Profile{Standing: c.ownStanding(), Room: c.room(), Dropped: c.sessions.dropped}
	p.toldDropped = c.sessions.dropped
	if gossip && p.id != c.self && p.far == nil {
		profile.Gossip = c.policy.AppendGossip(now, p.key, nil)
	}
	if !k.told {
		profile.Epochs = p.epochsToCheck()
	}
	k.told, k.toldOf, k.roomNews = true, c.announcer.filter, false
	encoded, _ := profile.MarshalMsg(nil)
	return encoded
}

// room describes the buffer to a peer.
func (c *Core) room() evict.Summary {
	room := c.store.Room()
	// At the very top value a peer keeps back even what this node wants, if it is larger than Room. The node must see
	// such a message, to make way for it or to say why not. It is fetched in vain at most once.
	room.Lowest = min(room.Lowest, math.Nextafter32(math.MaxFloat32, 0))
	return room
}

// Learn implements antientropy.Holder.
func (k *Contact) Learn(encoded []byte, shelves *wire.Shelves) error {
	var profile wire.Profile
	if _, err := profile.UnmarshalMsg(encoded); err != nil {
		return fmt.Errorf("the peer's profile is malformed: %w", err)
	}
	c, p := k.core, k.peer
	c.Lock()
	defer c.Unlock()
	for _, epoch := range profile.Epochs {
		c.noteEpoch(identity.Epoch(epoch))
	}
	p.hear(profile.Standing, true)
	if profile.Dropped != p.dropped {
		p.dropped = profile.Dropped
		p.forget(c.store.Now())
	}
	p.stale = p.stale || p.retryAt != 0 && profile.Room.Room > p.room.Room
	p.roomHolds = c.store.Now() + 2*minRetry
	if p.wantedRoom = math.MaxInt64; profile.Room.Lowest == math.MaxFloat32 {
		p.wantedRoom = profile.Room.Room
	}
	if p.room = profile.Room; shelves != nil {
		p.compare(shelves.Digests)
	}
	if p.usable {
		if err := c.policy.Learn(c.store.Now(), p.key, profile.Gossip); err != nil {
			c.options.Log.Debug("gossip ignored", "peer", p.id.Short(), "error", err)
		}
	}
	c.signal()
	return nil
}
