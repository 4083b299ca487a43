package routing

import (
	"math"
	"testing"
	"time"
)

const day = 24 * time.Hour

// aged is a message that everyone seems to have had, and that has used some of a TTL of eight days.
func aged(age time.Duration, targets ...int) *Message {
	m := widelyHeld(targets...)
	m.Copy.Holders = math.MaxUint64
	m.Age, m.Remaining = age, 8*day-age
	return m
}

func TestALateMessageGoesToEveryoneWhereMeritIsAPoorGuide(t *testing.T) {
	const regular, byChance = 0.8, 0.3
	for name, c := range map[string]struct {
		members      int
		regularity   float32
		age, silence time.Duration
		want         Use
	}{
		"small":                   {smallCrowd, regular, 2 * day, 3 * day, LongShot},
		"small, in good time":     {smallCrowd, regular, day, 3 * day, NoUse},
		"small, absent":           {smallCrowd, regular, 2 * day, 5 * day, NoUse},
		"large":                   {smallCrowd + 1, regular, 2 * day, 3 * day, NoUse},
		"chance":                  {1000, byChance, 2 * day, 5 * day, LongShot},
		"chance, in good time":    {1000, byChance, day, 5 * day, NoUse},
		"chance, absent for long": {1000, byChance, 2 * day, 7 * day, NoUse},
	} {
		t.Run(name, func(t *testing.T) {
			m := crowd(t)
			m.meet(holder, idler, func() {
				a := m.nodes[holder]
				a.utilities.crowd, a.regularity = c.members, c.regularity
				a.utilities.about(key(target)).seen = m.now - c.silence
				m.expectUse(holder, idler, aged(c.age, target), c.want)
				m.expectUse(holder, idler, aged(c.age, neverHeard), NoUse)
			})
		})
	}
}

func TestACrowdCountsThoseWhomItsMembersHaveMetLately(t *testing.T) {
	m := crowd(t)
	if got := m.nodes[holder].utilities.crowd; got != crowdSize-1 {
		t.Errorf("it counts %d others, want %d", got, crowdSize-1)
	}
	m.now += 2 * acquaintedFor
	for range 2 {
		m.now += rememberFor
		m.meet(friend, target, nil)
		m.meet(holder, friend, nil)
	}
	if got := m.nodes[holder].utilities.crowd; got != 2 {
		t.Errorf("it counts %d others, want the friend and the target", got)
	}
}

func TestACrowdMeetsByChanceUntilItsMembersHaveRegulars(t *testing.T) {
	const nodes = 8
	m := newMesh(t, nodes)
	everyoneMeets := func() {
		for a := range nodes {
			for b := range a {
				m.meet(a, b, nil)
			}
		}
	}
	for range 3 {
		m.now += 3 * memory
		everyoneMeets()
	}
	if got := m.nodes[nodes-1].regularity; got == 0 || got >= chanceRegularity {
		t.Errorf("a regularity of %v with a meeting every six weeks", got)
	}
	for range 4 {
		m.now += day
		everyoneMeets()
	}
	if got := m.nodes[nodes-1].regularity; got < chanceRegularity {
		t.Errorf("a regularity of %v with daily meetings", got)
	}
}
