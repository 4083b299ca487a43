package room

import (
	"slices"

	"github.com/jims-mesh/jims/internal/message"
)

// ForOwn makes room for messages that are about to be published, given the most that each will take. It returns how
// many come before the first that does not fit. A session fits whole or not at all.
func (a *Allocator) ForOwn(messages []*message.Message, sizes []int64, session bool) (fitting int, err error) {
	var total int64
	for _, size := range sizes {
		total += size
	}
	if a.plentiful(total) {
		a.census.discard()
		return len(messages), nil
	}
	requests := make([]request, len(messages))
	for i, m := range messages {
		requests[i] = request{size: sizes[i], parties: a.partiesOf(m, true)}
	}
	if !session {
		return a.grant(requests)
	}
	whole := request{size: total}
	for _, r := range requests {
		for _, p := range r.parties {
			if !slices.Contains(whole.parties, p) {
				whole.parties = append(whole.parties, p)
			}
		}
	}
	granted, err := a.grant([]request{whole})
	return granted * len(messages), err
}

// grant makes room for requests in turn, and returns how many come before the first that does not fit.
func (a *Allocator) grant(requests []request) (granted int, err error) {
	now := a.options.Store.Now()
	var ahead int64
	var blame party
	for _, r := range requests {
		var ok bool
		blame, ok = a.fits(now, r, ahead)
		if !ok {
			break
		}
		ahead += r.size
		granted++
	}
	if granted > 0 && !a.clear(now, ahead, nil) {
		return 0, a.noRoom(now, ahead, party{})
	}
	for _, r := range requests[:granted] {
		a.census.add(r.size, r.parties)
	}
	if granted < len(requests) {
		return granted, a.noRoom(now, requests[granted].size, blame)
	}
	return granted, nil
}

// CheckUpload refuses a long body as soon as it has outgrown the room that promises leave, so that the rest is not
// written for nothing. It evicts nothing. What plain subscribers pin is left out, since publishers wait for those.
func (a *Allocator) CheckUpload(size int64) error {
	now := a.options.Store.Now()
	if _, ok := a.fits(now, request{size: size}, 0); ok {
		return nil
	}
	pinned := a.census.byParty[party{kind: plainSubscribers}]
	if a.census.kept-pinned+size <= a.limit {
		return nil
	}
	return a.noRoom(now, size, party{})
}
