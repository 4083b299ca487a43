package mesh

import (
	"bytes"
	"fmt"
	"math"
	"slices"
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
	tally   Tally

	// Giving.
	offered    marks // and not yet answered
	loans      map[message.ID]loan
	lanes      lanes
	relayFrom  time.Duration // when relay copies may be offered; zero until the first offers
	passedOver time.Duration // since when control messages have been left for a later contact; zero if none has
	partial    marks         // offered while they were still arriving
	resigner   resigner

	// Taking.
	progress      time.Duration // when the peer last sent something that we asked for
	diskGoodUntil time.Duration
	fetching      int // how many messages it has asked for that have not come
	spell         spell
	backlog       backlog

	// The profile, which tells the peer of this node.
	told       bool   // the peer has had one in this contact
	toldTopics []byte // this node's filter, as the last one had it
	roomNews   bool   // the buffer is short of room, and has taken more since the last
}

// Tally counts the topic and queue messages that a contact moved.
type Tally struct{ Sent, Received int }

// Open begins a contact with the peer, which has shaken hands under an epoch. The contact should end as soon as it can
// once yield is closed. The peer's last one must be closed.
func (p *Peer) Open(epoch identity.Epoch, abilities wire.Abilities, yield <-chan struct{}) *Contact {
	k := &Contact{
		core:    p.core,
		peer:    p,
		yield:   yield,
		changed: make(chan struct{}, 1),
		offered: marks{},
		partial: marks{},
		loans:   map[message.ID]loan{},
	}
	p.core.Do(func(n *Locked) {
		restarted := p.epoch != 0 && p.epoch != epoch
		if restarted {
			p.forget(n.Store.Now()) // it may have lost what it was known to hold
		}
		p.epoch = epoch
		p.abilities = abilities
		p.contact = k
		p.stopPresuming(n, n.Store.Now()-listedWithin)
		p.stale = p.stale || p.putOff
		p.putOff = false
	})
	return k
}

// Close ends a contact, and lets other contacts fetch what this one did not.
func (k *Contact) Close() Tally {
	return Get(k.core, func(n *Locked) Tally {
		p := k.peer
		n.transfers.releaseAll(k)
		n.releaseReceipts()
		unfinished := len(k.offered) > 0 || k.passedOver != 0
		p.stale = p.stale || unfinished
		p.contact = nil
		p.condenseKnown(n)
		n.peers.signal()
		return k.tally
	})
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
	return Get(k.core, func(n *Locked) wire.Shelves { return n.offerable.Shelves })
}

// Profile implements antientropy.Holder.
func (k *Contact) Profile() []byte { return Get(k.core, k.profile) }

func (k *Contact) profile(n *Locked) []byte {
	now := n.Store.Now()
	p := k.peer
	gossipDue := !k.told || p.hasGossip(n, now)
	topicsChanged := !bytes.Equal(k.toldTopics, n.announcer.Filter())
	if !gossipDue && !topicsChanged && !k.roomNews && !p.mustHearOfDisplaced(n) {
		return nil
	}
	profile := wire.Profile{Standing: n.standing(), Room: n.roomSummary(), Dropped: n.sessions.Displacements()}
	if gossipDue && p.isForRouting() {
		profile.Gossip = n.policy.AppendGossip(now, p.key, nil)
	}
	if !k.told {
		profile.Epochs = p.epochsToCheck(n)
	}
	p.toldDisplacements = profile.Dropped
	k.told = true
	k.toldTopics = n.announcer.Filter()
	k.roomNews = false
	encoded, _ := profile.MarshalMsg(nil)
	return encoded
}

// roomSummary describes the buffer to a peer.
func (n *Locked) roomSummary() evict.Summary {
	room := n.Store.Room()
	// If Lowest were the highest value, the peer would keep back even a message that this node wants, if it is larger
	// than Room. But the node must see such a message, to make way for it or to say why not. So Lowest stays just under
	// that, at the cost of fetching the message in vain once.
	room.Lowest = min(room.Lowest, math.Nextafter32(math.MaxFloat32, 0))
	return room
}

// epochsToCheck returns the latest two epochs in which the peer sent anything that is held here. Nobody offers a node
// its own messages, so this is how it hears of a run that it has forgotten, or of a clone's.
func (p *Peer) epochsToCheck(n *Locked) (latest []uint64) {
	const count = 2
	for stream := range n.Store.Streams() {
		if stream.Origin == p.id && !slices.Contains(latest, uint64(stream.Epoch)) {
			latest = append(latest, uint64(stream.Epoch))
			slices.Sort(latest)
			latest = latest[max(0, len(latest)-count):]
		}
	}
	// A peer with the same control messages as this node knows of those runs already. Twins are reported all the same:
	// they are two runs with one start number, such as a copied card makes.
	twins := len(latest) == count && identity.Epoch(latest[0]).Start() == identity.Epoch(latest[1]).Start()
	if p.sameControl && !twins {
		return nil
	}
	return latest
}

// Learn implements antientropy.Holder.
func (k *Contact) Learn(encoded []byte, shelves *wire.Shelves) error {
	var profile wire.Profile
	if _, err := profile.UnmarshalMsg(encoded); err != nil {
		return fmt.Errorf("the peer's profile is malformed: %w", err)
	}
	k.core.Do(func(n *Locked) { k.peer.learn(n, profile, shelves) })
	return nil
}

func (p *Peer) learn(n *Locked, profile wire.Profile, shelves *wire.Shelves) {
	now := n.Store.Now()
	for _, epoch := range profile.Epochs {
		n.author.NoteEpoch(identity.Epoch(epoch))
	}
	p.hear(n, profile.Standing, true)
	if profile.Dropped != p.displacements {
		p.displacements = profile.Dropped
		p.forget(now)
	}
	p.learnRoom(now, profile.Room)
	if shelves != nil {
		p.compare(n, shelves.Digests)
	}
	if p.usable {
		if err := n.policy.Learn(now, p.key, profile.Gossip); err != nil {
			p.core.options.Log.Debug("gossip ignored", "peer", p.id.Short(), "error", err)
		}
	}
	n.peers.signal()
}

func (p *Peer) learnRoom(now time.Duration, room evict.Summary) {
	if p.retryAt != 0 && room.Room > p.room.Room {
		p.stale = true // what did not fit may now
	}
	p.room = room
	p.roomHolds = now + 2*minRetry
	p.wantedRoom = math.MaxInt64
	if room.Lowest == math.MaxFloat32 {
		p.wantedRoom = room.Room // it can evict nothing; only older nodes say so (see roomSummary)
	}
}
