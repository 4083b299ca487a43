package routing

import "time"

// This file says how much a copy is worth in a full buffer. Every factor is gentle, because utilities mislead where
// news and messages travel by different ways.

const (
	// A target's silence counts within these bounds, in TTLs. That of a far one is taken to be in between, since it
	// may only mean that the way back is long, or that there is none.
	shortestValuedSilence, longestValuedSilence = 0.25, 2
	farSilence                                  = 0.5
	// swapMargin understates a copy's value to a full neighbour, which is then sent only clearly better ones.
	swapMargin = 0.75
	// unknownUtility is added to the utility for each target, so that a distant one still counts.
	unknownUtility = 0.02
	// leastCompared is added to both utilities that are compared. It is small enough to show the way to a target that
	// is some eight carriers off.
	leastCompared = 1.0 / 2048
	// fullScaleTargets is how many certain targets give a message its full value.
	fullScaleTargets = 8
)

// Scale implements Policy.
func (a *adaptive) Scale(now time.Duration, m *Message) float32 {
	own := func(_ uint64, target *row) float32 { return target.utility }
	return a.scale(now, m, own) / sqrt(1+float32(m.Copy.Handed))
}

// PeerScale implements Policy.
func (a *adaptive) PeerScale(now time.Duration, peer uint64, m *Message) float32 {
	var theirs ratings
	if n := a.neighbours[peer]; n != nil {
		theirs = n.ratings
	}
	return swapMargin * a.scale(now, m, func(node uint64, _ *row) float32 { return theirs.of(node) })
}

// scale adds up what a carrier with some utilities could do for each target.
func (a *adaptive) scale(now time.Duration, m *Message, utility func(node uint64, target *row) float32) float32 {
	var sum float32
	if len(m.Targets) == 0 {
		sum = worthFor(0, 0, farSilence)
	}
	for _, node := range m.Targets {
		target := a.utilities.about(node)
		silence := float32(farSilence)
		if !target.far(now) {
			silence = min(max(target.silence(now, m), shortestValuedSilence), longestValuedSilence)
		}
		sum += worthFor(utility(node, target), m.best(node).utility(), silence)
	}
	// A copy that has come a long way would be the hardest to replace.
	travelled := sqrt(sqrt(1 + float32(m.Copy.Hops)))
	return min(travelled*sum/fullScaleTargets, 1)
}

// worthFor is about 1 for the best holder of a message, if it keeps meeting the target.
func worthFor(utility, best, silence float32) float32 {
	lead := (utility + leastCompared) / (max(utility, best) + leastCompared)
	return sqrt(sqrt(lead*(utility+unknownUtility))) * shortestValuedSilence / silence
}
