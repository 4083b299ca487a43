// Package announcer tells the mesh a node's name and interests, and decides when that is worth a new announcement.
package announcer

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/mesh/author"
	"github.com/jims-mesh/jims/internal/mesh/controlmsg"
	"github.com/jims-mesh/jims/internal/mesh/directory"
	"github.com/jims-mesh/jims/internal/mesh/receipts"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
)

const (
	// gap spaces announcements, each of which every node must store.
	gap = 200 * time.Millisecond
	// interestLinger keeps an ended subscription announced, since a program that reconnects will want it again.
	interestLinger = 30 * time.Second
	// maxInterestBytes keeps an announcement within one chunk.
	maxInterestBytes = 48 << 10
	maxTwinEpochs    = 64
	// versionsPerRun sets each run's versions above those of the runs before, even if the store has been lost.
	versionsPerRun = 1 << 20
)

// Options are the parts of the node that an announcer uses.
type Options struct {
	Self identity.ID
	Name string
	// An announcement lives for TTL, and is renewed after half of that.
	TTL       time.Duration
	Directory *directory.Directory
	Receipts  *receipts.Book
	Author    *author.Author
	Publish   controlmsg.Publisher
	// Announced is told that Interests may have changed, and whether an announcement waits to be committed.
	Announced func(stored bool)
	// Remind is called from a timer, and must have Review called.
	Remind func()
}

// Announcer makes one node's announcements.
type Announcer struct {
	options   Options
	announced topic.Interests
	filter    topic.Filter
	version   uint64        // of the last announcement, which may have expired here while others still hold it
	last      time.Duration // when that was made
	shrunkAt  time.Duration // when an announced interest was first found unwanted; zero if none is
	// owed is set if an announcement is due although the interests have not changed.
	owed    bool
	timer   *time.Timer
	stopped bool
	// A clone's interests are announced with ours, since the mesh keeps one announcement for an ID.
	twinInterests []string
	twinEpochs    []identity.Epoch
}

// New returns an announcer. Resume comes next, once the directory has what the buffer holds.
func New(options Options) *Announcer { return &Announcer{options: options} }

// Resume adopts the announcement from the last run, so that a restart alone gives the mesh nothing to spread.
func (a *Announcer) Resume(now time.Duration) {
	if own := a.options.Directory.Get(a.options.Self); own != nil {
		a.announced = own.Interests
		a.filter = own.Filter
		a.owed = a.owed || own.Name != a.options.Name || !own.ReadsSheets
	}
	a.last = now - gap
	a.Review(now)
}

// Interests returns the interests that the node has told others of.
func (a *Announcer) Interests() topic.Interests { return a.announced }

// Filter returns the announced interests as a beacon has them.
func (a *Announcer) Filter() topic.Filter { return a.filter }

// HeardTwin follows an announcement that another device has made under this node's ID.
func (a *Announcer) HeardTwin(epoch identity.Epoch, interests topic.Interests) {
	a.twinInterests = interests.Patterns()
	if !slices.Contains(a.twinEpochs, epoch) && len(a.twinEpochs) < maxTwinEpochs {
		a.twinEpochs = append(a.twinEpochs, epoch)
		a.owed = true
	}
}

// Owes reports whether there is news other than of interests, such as a disowned epoch.
func (a *Announcer) Owes() bool {
	if a.options.Receipts.TakeDisownedNews() {
		a.owed = true
	}
	return a.owed
}

// Review announces if there is reason to.
func (a *Announcer) Review(now time.Duration) {
	wanted := fit(slices.Concat(a.options.Directory.Interests().Patterns(), a.twinInterests))
	if covers(wanted, a.announced) {
		a.shrunkAt = 0
	} else if a.shrunkAt == 0 {
		a.shrunkAt = now
	}
	if a.stopped || !a.isDue(now, wanted) {
		return
	}
	if wait := a.last + gap - now; wait > 0 {
		a.remindAfter(wait)
		return
	}
	// The beacon tells neighbours even when the disk refuses the announcement.
	a.announced = wanted
	a.filter = wanted.Filter()
	a.last = now
	a.shrunkAt = 0
	stored := a.options.Publish(a.compose()) > 0
	a.owed = !stored
	a.options.Announced(stored)
}

func (a *Announcer) isDue(now time.Duration, wanted topic.Interests) bool {
	own := a.options.Directory.Get(a.options.Self)
	if a.Owes() || own == nil {
		return true
	}
	grown := !covers(own.Interests, wanted)
	shrunk := a.shrunkAt != 0 && now-a.shrunkAt >= interestLinger
	ageing := own.Source.Deadline-now <= a.options.TTL/2
	return grown || shrunk || ageing
}

// compose returns the next announcement.
func (a *Announcer) compose() *message.Message {
	a.version = max(a.version+1, uint64(a.options.Author.Epoch().Start())*versionsPerRun)
	if own := a.options.Directory.Get(a.options.Self); own != nil {
		a.version = max(a.version, own.Version+1)
	}
	body := message.Announcement{
		Version:     a.version,
		Name:        a.options.Name,
		Interests:   a.announced.Patterns(),
		ReadsPages:  true,
		ReadsSheets: true,
	}
	for _, epoch := range a.options.Receipts.Disowned() {
		body.Disowned = append(body.Disowned, uint64(epoch))
	}
	encoded, _ := body.MarshalMsg(nil)
	return &message.Message{
		Header:   message.Header{Kind: message.KindAnnouncement, TTL: uint64(a.options.TTL.Milliseconds())},
		Envelope: message.Envelope{Body: encoded},
	}
}

func (a *Announcer) remindAfter(wait time.Duration) {
	if a.timer == nil {
		a.timer = time.AfterFunc(wait, a.options.Remind)
	} else {
		a.timer.Reset(wait)
	}
}

// Stop ends the announcing.
func (a *Announcer) Stop() {
	a.stopped = true
	if a.timer != nil {
		a.timer.Stop()
	}
}

func covers(all, some topic.Interests) bool {
	return !slices.ContainsFunc(some.Patterns(), func(pattern string) bool {
		_, found := slices.BinarySearch(all.Patterns(), pattern)
		return !found
	})
}

// fit falls back on wanting everything when the patterns are too many to announce.
func fit(patterns []string) topic.Interests {
	const lengthPrefix = 2
	interests := topic.NewInterests(patterns)
	size := 0
	for _, pattern := range interests.Patterns() {
		size += lengthPrefix + len(pattern)
	}
	if size > maxInterestBytes || len(interests.Patterns()) > directory.MaxInterests {
		return topic.NewInterests([]string{">"})
	}
	return interests
}
