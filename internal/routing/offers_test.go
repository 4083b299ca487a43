package routing

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/routing/evict"
)

// fixedPolicy gives one answer about every message.
type fixedPolicy struct {
	direct
	preference float32
	use        Use
}

func (p fixedPolicy) Offer(time.Duration, uint64, *Message) (float32, Use) {
	return p.preference, p.use
}

func relayRank(preference float32, priority uint8, inSession bool, state Copy) Rank {
	return rankOf(GoodUse, preference, priority, inSession, state)
}

func rankOf(use Use, preference float32, priority uint8, inSession bool, state Copy) Rank {
	to := Carrier{Key: key(1), Neighbour: true, Room: &evict.Summary{Room: math.MaxInt64}}
	m := &Message{Priority: priority, Copy: state}
	rank, _ := Relay(fixedPolicy{preference: preference, use: use}, 0, to, m, inSession)
	return rank
}

// Ranks go over the wire, so their values must not change.
func TestRanksInOrder(t *testing.T) {
	const alone, inSession = false, true
	for i, c := range []struct{ got, want Rank }{
		{ControlRank(true), 0xc001},
		{ControlRank(false), 0xc000},
		{WantedRank(9, alone, Copy{}), 0xa40f},
		{WantedRank(4, alone, Copy{Handed: 3}), 0x900f},
		{WantedRank(4, inSession, Copy{Handed: 3}), 0x900c},
		{WantedRank(4, inSession, Copy{Handed: 200}), 0x9000},
		{relayRank(1e30, 4, alone, Copy{}), 0x53ff},
		{relayRank(2, 4, alone, Copy{}), 0x523f},
		{relayRank(1, 4, alone, Copy{}), 0x51ff},
		{relayRank(1, 4, inSession, Copy{Handed: 1}), 0x51fe},
		{relayRank(0, 4, alone, Copy{}), 0x500f},
		{rankOf(LongShot, 1, 9, alone, Copy{}), 0x25ff},
	} {
		if c.got != c.want {
			t.Errorf("rank %d is %#x, want %#x", i, c.got, c.want)
		}
	}
}

func TestWhoIsOfferedARelayCopy(t *testing.T) {
	const size = 100
	peer, other := key(1), key(2)
	value := evict.Value(defaultPriority, time.Hour, 1)
	roomy := evict.Summary{Room: size}
	crowded := evict.Summary{Lowest: value, Share: size, Crowded: []uint64{other}}
	hadIt := Copy{Holders: new(Message).holderBit(peer)}
	halfAsGood := evict.Summary{Lowest: value / 2}
	halfAsGoodWithShare := evict.Summary{Lowest: value / 2, Share: size}
	for name, c := range map[string]struct {
		declined, unheard, bridge, toOrigin bool
		longShot, spare                     bool
		state                               Copy
		room                                evict.Summary
		want                                Choice
	}{
		"the policy's choice":           {room: roomy, want: Chosen},
		"declined by the policy":        {declined: true, room: roomy, want: NotChosen},
		"declined, and full":            {declined: true, room: evict.Summary{Lowest: value}, want: NotChosen},
		"not a neighbour":               {unheard: true, room: roomy, want: NotChosen},
		"a bridge":                      {declined: true, unheard: true, bridge: true, room: roomy, want: Chosen},
		"a full bridge":                 {bridge: true, room: evict.Summary{Lowest: value}, want: NoRoom},
		"the origin":                    {toOrigin: true, bridge: true, room: roomy, want: NotChosen},
		"a long shot":                   {longShot: true, room: roomy, want: Chosen},
		"a long shot, to make room for": {longShot: true, room: halfAsGoodWithShare, want: NoRoom},
		"evicted, to make room for":     {state: hadIt, room: halfAsGoodWithShare, want: NoRoom},
		"evicted, with room again":      {state: hadIt, room: roomy, want: Chosen},
		"spare":                         {spare: true, room: roomy, want: Chosen},
		"spare, among other spares":     {spare: true, room: evict.Summary{Room: size, Lowest: 1}, want: NoRoom},
		"full of what is worth more":    {room: evict.Summary{Room: size - 1, Lowest: value}, want: NoRoom},
		"full of what is worth less":    {room: halfAsGood, want: Chosen},
		"full, with a share to fill":    {room: evict.Summary{Lowest: value, Share: size}, want: Chosen},
		"full, with the share used up":  {room: crowded, want: NoRoom},
	} {
		m := &Message{Origin: other, Priority: defaultPriority, Size: size, Remaining: time.Hour, Copy: c.state}
		m.Spare = c.spare
		use := goodIf(!c.declined)
		if c.longShot {
			use = LongShot
		}
		if c.toOrigin {
			m.Origin = peer
		}
		to := Carrier{Key: peer, Neighbour: !c.unheard, Bridge: c.bridge, Room: &c.room}
		rank, choice := Relay(fixedPolicy{preference: 1, use: use}, 0, to, m, false)
		if choice != c.want || (rank != 0) != (choice == Chosen) {
			t.Errorf("%s: choice %d with rank %#x, want choice %d", name, choice, rank, c.want)
		}
	}
}

func TestClassComesBeforePriorityAndPriorityBeforePreference(t *testing.T) {
	type offer struct {
		class, priority int
		doublings       int // of the policy's preference
		rank            Rank
	}
	const relay, wanted, control = 0, 1, 2
	draw := func(random *rand.Rand) offer {
		o := offer{class: random.IntN(3)}
		inSession, state := coin(random), Copy{Handed: uint8(random.IntN(256))}
		switch o.class {
		case control:
			o.rank = ControlRank(coin(random))
		case wanted:
			o.priority = random.IntN(topPriority + 1)
			o.rank = WantedRank(uint8(o.priority), inSession, state)
		case relay:
			o.priority, o.doublings = random.IntN(topPriority+1), random.IntN(15)-7
			o.rank = relayRank(float32(math.Exp2(float64(o.doublings))), uint8(o.priority), inSession, state)
		}
		return o
	}
	seeded(t, func(random *rand.Rand) {
		a, b := draw(random), draw(random)
		want := slices.Compare([]int{a.class, a.priority, a.doublings}, []int{b.class, b.priority, b.doublings})
		if want != 0 && cmp.Compare(a.rank, b.rank) != want || a.rank.Wanted() != (a.class == wanted) {
			t.Errorf("%+v against %+v", a, b)
		}
	})
}

func TestTheHigherRankGoesFirstAndThenTheLongerWait(t *testing.T) {
	want := []Place{{Rank: 9, Arrived: 5}, {Rank: 2, Arrived: 1}, {Rank: 2, Arrived: 3}, {Rank: 1, Arrived: 0}}
	seeded(t, func(random *rand.Rand) {
		got := slices.Clone(want)
		random.Shuffle(len(got), func(i, j int) { got[i], got[j] = got[j], got[i] })
		slices.SortFunc(got, Place.Compare)
		if !slices.Equal(got, want) {
			t.Errorf("got %v", got)
		}
	})
}
