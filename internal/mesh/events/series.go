package events

import (
	"slices"
	"time"
)

const (
	samplesKept = 240
	firstStep   = time.Second
	longestStep = 512 * time.Second // at which samplesKept cover a day and a half
)

// Sample is a node's sociability at one time on its own clock.
type Sample struct {
	At               time.Duration
	Score, Threshold float64
}

// Series is sociability over time. It thins itself as the run grows longer. The zero value is ready.
type Series struct {
	samples []Sample
	step    time.Duration // between samples
}

// Add records a sample, unless the last is too recent.
func (s *Series) Add(sample Sample) {
	s.step = max(s.step, firstStep)
	leastGap := s.step * 9 / 10 // since a tick may come a little early
	if len(s.samples) > 0 && sample.At-s.samples[len(s.samples)-1].At < leastGap {
		return
	}
	switch {
	case len(s.samples) < samplesKept:
	case s.step < longestStep:
		s.thin()
	default:
		s.samples = slices.Delete(s.samples, 0, 1)
	}
	s.samples = append(s.samples, sample)
}

// thin drops every other sample, and doubles the step to match.
func (s *Series) thin() {
	for i := range samplesKept / 2 {
		s.samples[i] = s.samples[2*i+1]
	}
	s.samples = s.samples[:samplesKept/2]
	s.step *= 2
}

// Samples returns the series, oldest first.
func (s *Series) Samples() []Sample { return slices.Clone(s.samples) }
