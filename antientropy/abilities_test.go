package antientropy_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/klauspost/compress/flate"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/testkit/golden"
)

// slowLink is a gauge that has everything go in small slices.
type slowLink struct{}

func (slowLink) Portion() int             { return 1000 }
func (slowLink) RoundTrip() time.Duration { return 0 }

// able makes a node exchange with some abilities, over a slow link.
func able(n *node, abilities wire.Abilities) *node {
	n.options.Abilities = abilities
	n.options.Gauge = slowLink{}
	n.options.Contested = true
	n.options.Remnants = antientropy.NewRemnants()
	return n
}

// mixedLoad has readings, a short body that goes apart from its parcel, and a long one.
func mixedLoad() (bodies []string) {
	for i := range 40 {
		bodies = append(bodies, fmt.Sprintf(`{"sensor":"ridge","depth":%d}`, i*i))
	}
	return append(bodies, strings.Repeat("medium", 2000), "between", strings.Repeat("long", 20000), "last")
}

func TestEveryMixOfAbilitiesDeliversInOrderThoughSomeComesDamaged(t *testing.T) {
	for abilities := range wire.AllAbilities + 1 {
		synctest.Test(t, func(t *testing.T) {
			a, b := able(newNode(t, 1), abilities), able(newNode(t, 2), abilities)
			a.send("/topic/t", mixedLoad()...)
			faults := &tampering{parcels: 3, chunks: 1}
			exchange(a, b, func(h antientropy.Holder) antientropy.Holder {
				faults.Holder = h
				return faults
			})
			if got := b.read("/topic/t"); !slices.Equal(got, mixedLoad()) || faults.parcels+faults.chunks != 0 {
				t.Errorf("with abilities %b it got %.10q, with faults left: %+v", abilities, got, faults)
			}
		})
	}
}

func TestABodyThatGoesApartCannotBeAltered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := able(newNode(t, 1), wire.AllAbilities), able(newNode(t, 2), wire.AllAbilities)
		a.send("/topic/t", strings.Repeat("medium", 2000))
		exchange(a, b, func(h antientropy.Holder) antientropy.Holder { return &tampering{Holder: h, parcels: 1e9} })
		if held := b.Status().Usage.Messages; held != 0 {
			t.Errorf("%d are held", held)
		}
	})
}

// cutAfter ends a stream once so many bytes have been written to it.
type cutAfter struct {
	net.Conn
	left int
}

func (c *cutAfter) Write(b []byte) (int, error) {
	n, err := c.Conn.Write(b[:min(len(b), c.left)])
	c.left -= n
	if c.left == 0 {
		_ = c.Close()
	}
	return n, err
}

func TestContactsThatEachCarryPartOfAChunkAddUp(t *testing.T) {
	for _, size := range []int{60_000, 100_000} {
		synctest.Test(t, func(t *testing.T) {
			const uncompressed, eachCarries = wire.AllAbilities &^ wire.ReadsPacked, 12_000
			a, b := able(newNode(t, 1), uncompressed), able(newNode(t, 2), uncompressed)
			body := strings.Repeat("x", size)
			a.send("/topic/t", body)
			for range 1 + size/(eachCarries*3/4) {
				synctest.Wait()
				near, far := net.Pipe()
				var sides sync.WaitGroup
				sides.Go(func() { _ = a.run(b.ID(), &cutAfter{near, eachCarries}, honest) })
				sides.Go(func() { _ = b.run(a.ID(), far, honest) })
				sides.Wait()
			}
			if got := b.read("/topic/t"); !slices.Equal(got, []string{body}) {
				t.Errorf("of %d bytes it got %.10q", size, got)
			}
		})
	}
}

func TestAnExchangeWithEveryAbilityIsStillUnderstood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		giver := able(newNode(t, 1), wire.AllAbilities)
		bodies := mixedLoad()[25:]
		giver.send("/topic/t", bodies...)
		first := able(newNode(t, 2), wire.AllAbilities)
		first.options.Contested = false // a recording cannot wait to be asked for more
		recorded := golden.Read(t, "able-giver", exchange(giver, first, honest))
		taker := able(newNode(t, 2), wire.AllAbilities)
		taker.options.Contested = false
		_ = taker.run(giver.ID(), &replay{recorded, time.Millisecond}, honest)
		if got := taker.read("/topic/t"); !slices.Equal(got, bodies) || len(recorded) > 5000 {
			t.Errorf("%d bytes gave %.10q", len(recorded), got)
		}
	})
}

func TestAPackedFrameThatSwellsEndsTheExchange(t *testing.T) {
	var deflated bytes.Buffer
	w, _ := flate.NewWriter(&deflated, flate.BestCompression)
	_, _ = w.Write(bytes.Repeat([]byte{1, 0}, 4<<20)) // pings
	_ = w.Close()
	const packedFrame = 12
	frame := append(binary.AppendUvarint(nil, uint64(1+deflated.Len())), packedFrame)
	err := newNode(t, 1).run(identity.New().ID(), &replay{unread: append(frame, deflated.Bytes()...)}, honest)
	if err == nil || !strings.Contains(err.Error(), "too large") {
		t.Error(err)
	}
}

func FuzzExchangeWithEveryAbility(f *testing.F) {
	f.Add(golden.Read(f, "able-giver", nil))
	f.Add(golden.Read(f, "giver", nil))
	n := able(newNode(f, 2), wire.AllAbilities)
	n.options.Contested = false
	n.send("/topic/own", "short", strings.Repeat("medium", 2000), strings.Repeat("long", 20000))
	peer := identity.FromSeed([32]byte{1}).ID()
	f.Fuzz(func(t *testing.T, stream []byte) {
		_ = n.run(peer, &replay{unread: stream}, honest)
		if held := n.Status().Usage.Messages; held > 3+len(mixedLoad()[25:])+3 {
			t.Fatalf("%d messages are held, so one was forged", held)
		}
	})
}
