package routing

import "time"

// Merit is a poor guide in two kinds of crowd. In a small one it saves few copies, and in one that meets by chance the
// utilities foretell little. This file says when a message has waited long enough there to be given to everyone.

const (
	// smallCrowd is the most members that a small crowd has.
	smallCrowd = 48
	// Below chanceRegularity, a crowd meets by chance. It is a little over the utility that one meeting gives.
	chanceRegularity = 0.42
	// regularityGain is how far each neighbour's regularity moves the crowd's towards it.
	regularityGain = 1.0 / 8

	// A message is late once it has used 1/lateAfter of its TTL.
	lateAfter = 4
	// A target is absent once it has been silent for 1/absentAfter of a TTL. More copies would only wait for it too.
	absentAfter = 2
	// chanceSilence is how long news of a target that is not absent may take, where it too travels by chance.
	chanceSilence = 6 * 24 * time.Hour
)

// late reports whether a message should go to the whole crowd for a target's sake.
func (a *adaptive) late(now time.Duration, m *Message, target *row) bool {
	if target == &unheardOf || m.Age < m.ttl()/lateAfter {
		return false
	}
	silence, absentFrom := now-target.seen, m.ttl()/absentAfter
	if a.regularity < chanceRegularity {
		return silence < max(absentFrom, chanceSilence)
	}
	return a.utilities.crowd <= smallCrowd && silence < absentFrom
}

// habits adds up a neighbour's acquaintances. Its regularity is its utility for the other node at a typical meeting,
// which is high if it mostly meets the same few.
type habits struct{ meetings, utilityAtMeetings float32 }

func (h *habits) add(utility float32) {
	// Meetings raise a utility towards 1 and time lowers it, so their rate goes with its odds. The margin keeps those
	// finite.
	const margin = 0.05
	meetings := utility / (1 + margin - utility)
	h.meetings += meetings
	h.utilityAtMeetings += meetings * utility
}

// learnHabits counts a neighbour towards the crowd's regularity.
func (a *adaptive) learnHabits(h habits) {
	if h.meetings == 0 {
		return
	}
	theirs := h.utilityAtMeetings / h.meetings
	if a.regularity == 0 {
		a.regularity = theirs
	}
	a.regularity += (theirs - a.regularity) * regularityGain
}
