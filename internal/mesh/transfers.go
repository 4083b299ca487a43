package mesh

import (
	"errors"
	"maps"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/mapx"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/message"
)

// transfers is the messages that are on their way in or out, on all contacts.
type transfers struct {
	// fetchers has the contact that has asked for each message, so that no other does.
	fetchers map[message.ID]*Contact
	// partials has the chunks that each Partial entry is known to have. They are not stored: after a restart the
	// chunks' hashes tell, which is also right after a power cut.
	partials map[message.ID]*seqset.Set
	passing  map[message.ID]*passing
	uploads  map[*upload]struct{}
}

func newTransfers() transfers {
	return transfers{
		fetchers: map[message.ID]*Contact{},
		partials: map[message.ID]*seqset.Set{},
		passing:  map[message.ID]*passing{},
		uploads:  map[*upload]struct{}{},
	}
}

func (t *transfers) isFetching(id message.ID) bool { return t.fetchers[id] != nil }

// spell is a time during which a contact has had something on its way.
type spell struct {
	began time.Duration
	taken int
	// earlier is the last spell's timeForEach.
	earlier time.Duration
}

// timeForEach returns how long a message has taken, on average. It is zero if too few have come to tell.
func (s spell) timeForEach(now time.Duration) time.Duration {
	const enough = 4
	if s.taken < enough {
		return s.earlier
	}
	return max((now-s.began)/time.Duration(s.taken), 1)
}

// keepsFrom reports whether a contact that has asked for a message keeps another from asking too. It does not if it has
// stalled, or if it has much still to fetch and the other is far quicker.
func (k *Contact) keepsFrom(other *Contact, now time.Duration) bool {
	const farQuicker, muchToFetch = 4, 500 * time.Millisecond
	ours, theirs := k.spell.timeForEach(now), other.spell.timeForEach(other.progress)
	outrun := theirs != 0 && ours > farQuicker*theirs && ours*time.Duration(k.fetching) > muchToFetch
	return k == other || now-k.progress < stalledAfter && !outrun
}

// reserve has a contact fetch a message, in place of any that had asked for it.
func (t *transfers) reserve(k *Contact, id message.ID, now time.Duration) {
	if earlier := t.fetchers[id]; earlier != nil {
		earlier.fetching--
	}
	t.fetchers[id] = k
	if k.fetching == 0 {
		k.spell = spell{began: now, earlier: k.spell.timeForEach(k.progress)}
	}
	k.fetching++
}

// release lets other contacts fetch a message, if this one had asked for it.
func (t *transfers) release(k *Contact, id message.ID) {
	if t.fetchers[id] == k {
		delete(t.fetchers, id)
		k.fetching--
	}
}

func (t *transfers) releaseAll(k *Contact) {
	maps.DeleteFunc(t.fetchers, func(_ message.ID, fetcher *Contact) bool { return fetcher == k })
}

// tick forgets the passing messages whose chunks have stopped coming.
func (t *transfers) tick(now time.Duration) {
	maps.DeleteFunc(t.passing, func(_ message.ID, m *passing) bool { return now >= m.until })
}

func (t *transfers) tidy() { t.fetchers = mapx.Refitted(t.fetchers) }

// CheckedBody reads a long body, and sets its message aside if a chunk is damaged. It is used outside Core.Do.
type CheckedBody struct {
	*buffer.Body
	core  *Core
	entry *buffer.Entry
}

// OpenBody opens a long message's body.
func (n *Locked) OpenBody(e *buffer.Entry, m *message.Message) (CheckedBody, error) {
	body, err := n.Store.OpenBody(e, m)
	return CheckedBody{Body: body, core: n.core, entry: e}, err
}

// ReadChunk is buffer.Body's.
func (b CheckedBody) ReadChunk(index int, into []byte) ([]byte, error) {
	chunk, err := b.Body.ReadChunk(index, into)
	if err != nil && !errors.Is(err, buffer.ErrUnreadable) {
		b.core.Do(func(n *Locked) { n.Store.Quarantine(b.entry, err) })
	}
	return chunk, err
}

// upload is a long body that is being sent, whose progress the user can see.
type upload struct {
	CheckedBody
	reached atomic.Uint32 // chunks
}

func (u *upload) ReadChunk(index int, into []byte) ([]byte, error) {
	if err := Get(u.core, func(n *Locked) error { return n.checkChunk(u.entry, index) }); err != nil {
		return nil, err
	}
	u.reached.Store(uint32(index + 1))
	return u.CheckedBody.ReadChunk(index, into)
}

func (u *upload) Close() error {
	u.core.Do(func(n *Locked) { delete(n.transfers.uploads, u) })
	return u.CheckedBody.Close()
}
