package mesh

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
)

const (
	announcementTTL = 30 * 24 * time.Hour
	// announceGap spaces announcements, each of which every node must store.
	announceGap = 200 * time.Millisecond
	// interestLinger keeps an ended subscription announced, since a program that reconnects will want it again.
	interestLinger = 30 * time.Second
	// maxInterestBytes keeps an announcement within one chunk.
	maxInterestBytes = 48 << 10
	maxTwinEpochs    = 64
)

// announcer tells the mesh this node's name and interests.
type announcer struct {
	announced topic.Interests
	filter    topic.Filter
	version   uint64 // of the last, which may have expired here while others still hold it
	last      time.Duration
	shrunkAt  time.Duration // when an announced interest was first found unwanted; zero if none is
	timer     *time.Timer
	stopped   bool
	// A clone's interests are announced with ours, since the mesh keeps one announcement for an ID.
	twinInterests []string
	twinEpochs    []identity.Epoch
	reassert      bool
}

// resume adopts the announcement from the last run, so that a restart alone gives the mesh nothing to spread.
func (a *announcer) resume(c *Core) {
	if own := c.directory.nodes[c.self]; own != nil {
		a.announced, a.filter = own.interests, own.filter
		a.reassert = a.reassert || own.name != c.options.Name || !own.readsPages
	}
	a.last = c.store.Now() - announceGap
	a.review(c, c.store.Now())
}

func (a *announcer) heardTwin(epoch identity.Epoch, interests topic.Interests) {
	a.twinInterests = interests.Patterns()
	if !slices.Contains(a.twinEpochs, epoch) && len(a.twinEpochs) < maxTwinEpochs {
		a.twinEpochs, a.reassert = append(a.twinEpochs, epoch), true
	}
}

// review announces if there is reason to, and commits what it announces.
func (a *announcer) review(c *Core, now time.Duration) {
	wanted, own := fitInterests(slices.Concat(c.interests.Patterns(), a.twinInterests)), c.directory.nodes[c.self]
	grown := own == nil || !covers(own.interests, wanted)
	if covers(wanted, a.announced) {
		a.shrunkAt = 0
	} else if a.shrunkAt == 0 {
		a.shrunkAt = now
	}
	lingered := a.shrunkAt != 0 && now-a.shrunkAt >= interestLinger
	if a.stopped || !grown && !lingered && !a.reassert && own.source.Deadline-now > announcementTTL/2 {
		return
	}
	if wait := a.last + announceGap - now; wait > 0 {
		a.later(c, wait)
		return
	}
	// The beacon tells neighbours even when the disk refuses the announcement.
	a.announced, a.filter, a.last, a.shrunkAt = wanted, wanted.Filter(), now, 0
	c.signal()
	if a.version = max(a.version+1, uint64(c.history.Current().Start())<<20); own != nil {
		a.version = max(a.version, own.version+1)
	}
	body := message.Announcement{Version: a.version, Name: c.options.Name, Interests: wanted.Patterns(), ReadsPages: true}
	for _, epoch := range c.disowner.epochs {
		body.Disowned = append(body.Disowned, uint64(epoch))
	}
	encoded, _ := body.MarshalMsg(nil)
	a.reassert = c.publishControl([]*message.Message{{
		Header:   message.Header{Kind: message.KindAnnouncement, TTL: uint64(announcementTTL.Milliseconds())},
		Envelope: message.Envelope{Body: encoded},
	}}) == 0
	if !a.reassert {
		c.Commit()
	}
}

func (a *announcer) later(c *Core, wait time.Duration) {
	if a.timer != nil {
		a.timer.Reset(wait)
		return
	}
	a.timer = time.AfterFunc(wait, func() {
		c.Lock()
		defer c.Unlock()
		a.review(c, c.store.Now())
	})
}

func (a *announcer) stop() {
	if a.stopped = true; a.timer != nil {
		a.timer.Stop()
	}
}

func covers(all, some topic.Interests) bool {
	return !slices.ContainsFunc(some.Patterns(), func(pattern string) bool {
		_, found := slices.BinarySearch(all.Patterns(), pattern)
		return !found
	})
}

// fitInterests falls back on wanting everything when the patterns are too many to announce.
func fitInterests(patterns []string) topic.Interests {
	interests, size := topic.NewInterests(patterns), 0
	for _, pattern := range interests.Patterns() {
		size += len(pattern) + 2
	}
	if size > maxInterestBytes || len(interests.Patterns()) > maxInterests {
		return topic.NewInterests([]string{">"})
	}
	return interests
}
