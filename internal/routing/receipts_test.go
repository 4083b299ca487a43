package routing

import (
	"math/rand/v2"
	"testing"
)

func TestWhatAReceiptDoes(t *testing.T) {
	for receipt, want := range map[Receipt]Effect{
		{}:                               Reached,
		{Disowned: true}:                 Ignored,
		{Queue: true}:                    Ignored,
		{Queue: true, Disowned: true}:    Ignored,
		{Queue: true, ByQueueNode: true}: Finished,
		{Queue: true, ByQueueNode: true, Disowned: true}: Finished,
		// A topic message has no queue, so no receipt deletes it.
		{ByQueueNode: true}:                 Reached,
		{ByQueueNode: true, Disowned: true}: Ignored,
	} {
		if got := receipt.Effect(); got != want {
			t.Errorf("%+v has the effect %d, want %d", receipt, got, want)
		}
	}
}

func TestWhatIsReleased(t *testing.T) {
	for name, c := range map[string]struct {
		message          Message
		keptUpHere, want bool
	}{
		"every subscriber has it":           {message: Message{Spare: true}, want: true},
		"no subscriber is known":            {},
		"the only subscriber is here":       {keptUpHere: true, want: true},
		"another subscriber still lacks it": {message: Message{Targets: []uint64{3}}, keptUpHere: true},
	} {
		if got := Released(&c.message, c.keptUpHere); got != c.want {
			t.Errorf("%s: released is %v", name, got)
		}
	}
}

func TestAMessageIsReleasedOnlyByAReceiptThatCountsFromEverySubscriber(t *testing.T) {
	const self, origin = 1, 2
	seeded(t, func(random *rand.Rand) {
		subscribers := []uint64{3, 4, 5}[:1+random.IntN(3)]
		reached := make([]bool, len(subscribers))
		allCount := true
		for place := range subscribers {
			signed, receipt := random.IntN(4) > 0, Receipt{Disowned: random.IntN(4) == 0}
			reached[place] = signed && receipt.Effect() == Reached
			allCount = allCount && signed && !receipt.Disowned
		}
		var a Audience
		a.SetTopic(self, origin, "news", subscribers, coin(random))
		m := Message{Ours: coin(random)}
		a.Address(&m, coin(random), func(place int) bool { return reached[place] })
		if Released(&m, coin(random)) != allCount {
			t.Errorf("reached %v, and released is not %v", reached, allCount)
		}
	})
}
