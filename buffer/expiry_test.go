package buffer

import (
	"fmt"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestEachMessageGoesAtTheFirstTickAfterItIsDue(t *testing.T) {
	f := open(t, t.TempDir(), 64<<20)
	round := 0
	defer f.close()
	rapid.Check(t, func(t *rapid.T) {
		round++
		due := map[*Entry]time.Duration{}
		numbers := rapid.SliceOfNDistinct(rapid.Uint32Range(1, 3*pageSpan), 1, 20, rapid.ID).Draw(t, "numbers")
		for _, seq := range numbers {
			life := time.Duration(rapid.IntRange(1, 20).Draw(t, "life")) * time.Hour
			flags := rapid.SampledFrom([]Flags{0, Own, Transient, Own | Transient}).Draw(t, "flags")
			e := f.offer(signed(fmt.Sprint("t", round), seq, 4, life, 0), flags)
			if rapid.Bool().Draw(t, "owed") {
				e.Pins++
			} else if flags == Own|Transient {
				life /= 2
			}
			due[e] = e.Arrived + life
			// The odd seven minutes keep every tick well clear of every deadline.
			f.machine.Sleep(time.Duration(rapid.IntRange(0, 3).Draw(t, "wait"))*time.Hour + 7*time.Minute)
			f.expire(f.Now())
			for e, at := range due {
				if e.Is(Gone) != (f.Now() > at) {
					t.Fatalf("%v after it was due, %s has the flags %b", f.Now()-at, e.ID(), e.Flags)
				}
			}
		}
	})
}
