package datagram

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jims-mesh/jims/internal/testkit/golden"
)

const megabit = 1_000_000

func inVirtualTime(t *testing.T, name string, test func(t *testing.T)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			test(t)
			time.Sleep(5 * time.Minute) // for the packets that are still on their way
		})
	})
}

// cross sends random bytes in pieces of random sizes, and fails the test unless they all arrive as they were.
func cross(t *testing.T, from, to *Conn, size int, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 2))
	content := make([]byte, size)
	for i := range content {
		content[i] = byte(random.Uint32())
	}
	go func() {
		for rest := content; len(rest) > 0; {
			n := min(len(rest), 1+random.IntN(1<<random.IntN(17)))
			_, _ = from.Write(rest[:n]) // a failure shows at the reader
			rest = rest[n:]
		}
	}()
	got := make([]byte, size)
	_ = to.SetReadDeadline(time.Now().Add(time.Hour))
	if n, err := io.ReadFull(to, got); err != nil || !bytes.Equal(got, content) {
		t.Errorf("%d of %d bytes came, or came altered: %v", n, size, err)
	}
}

func closeBoth(a, b *Conn) {
	a.mux.Close()
	b.mux.Close()
}

func TestBytesArriveInOrderWhateverTheLink(t *testing.T) {
	for seed := range uint64(60) {
		inVirtualTime(t, fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 3))
			var ways [2]*channel
			for i := range ways {
				ways[i] = newChannel(20_000<<random.IntN(12), random.Float64()/2, random.Uint64())
				ways[i].queue = 2000 << random.IntN(8)
				ways[i].delay = time.Millisecond << random.IntN(9) / 4
				ways[i].jitter = ways[i].delay * time.Duration(random.IntN(2))
				ways[i].largest = []int{0, 0, 1400, 600, 300}[random.IntN(5)]
			}
			a, b := connect(ways[0], ways[1])
			defer closeBoth(a, b)
			var both sync.WaitGroup
			both.Go(func() { cross(t, a, b, 300_000, seed) })
			both.Go(func() { cross(t, b, a, 30_000, seed) })
			both.Wait()
		})
	}
}

func TestAWriteOfAnySizeCrossesALinkOfAnyFrameSize(t *testing.T) {
	for _, largest := range []int{250, 400, 545, 1000, 1300} {
		for _, size := range []int{150, 210, 450, 700, 1190, 1400} {
			inVirtualTime(t, fmt.Sprint(size, " over ", largest), func(t *testing.T) {
				there, back := newChannel(2*megabit, 0, 1), newChannel(2*megabit, 0, 2)
				there.largest, back.largest = largest, largest
				a, b := connect(there, back)
				defer closeBoth(a, b)
				_, _ = a.Write(make([]byte, size))
				_ = b.SetReadDeadline(time.Now().Add(time.Second))
				if n, err := io.ReadFull(b, make([]byte, size)); err != nil {
					t.Errorf("after %d bytes: %v", n, err)
				}
			})
		}
	}
}

func TestALinkThatPassesOnlyProbesIsNotFlooded(t *testing.T) {
	inVirtualTime(t, "frames of 100", func(t *testing.T) {
		there, back := newChannel(20*megabit, 0, 1), newChannel(20*megabit, 0, 2)
		there.largest = 100
		a, b := connect(there, back)
		defer closeBoth(a, b)
		_, _ = a.Write(make([]byte, 180))
		time.Sleep(time.Minute)
		if there.sent() > 50_000 {
			t.Errorf("%d bytes were sent", there.sent())
		}
	})
}

func TestRadioLossDoesNotSlowItDown(t *testing.T) {
	for _, link := range []struct {
		bitsPerSecond int
		loss          float64
		delay         time.Duration
		least         float64 // of what is not lost
	}{
		{2 * megabit, 0, 0, 0.95},
		{2 * megabit, 0.1, 0, 0.9},
		{2 * megabit, 0.3, 0, 0.8},
		{2 * megabit, 0.3, 25 * time.Millisecond, 0.5},
		{2 * megabit, 0, 100 * time.Millisecond, 0.7},
		{20 * megabit, 0.3, 0, 0.7},
		{100_000, 0.3, 0, 0.5},
	} {
		inVirtualTime(t, fmt.Sprint(link), func(t *testing.T) {
			there, back := newChannel(link.bitsPerSecond, link.loss, 1), newChannel(link.bitsPerSecond, link.loss, 2)
			there.delay += link.delay
			back.delay += link.delay
			over := there.timeFor(5_000_000)
			share := shares(there, over, startFlow(there, back))[0] / (1 - link.loss)
			t.Logf("%.2f of what the link carries", share)
			if share < link.least {
				t.Errorf("that is under %.2f", link.least)
			}
		})
	}
}

func TestStreamsShareAFullQueue(t *testing.T) {
	for _, queue := range []int{6000, 28_000, 64_000, 500_000} {
		for _, apart := range []time.Duration{0, 3 * time.Second} {
			inVirtualTime(t, fmt.Sprint(queue, " bytes, starting ", apart, " apart"), func(t *testing.T) {
				shared := newChannel(2*megabit, 0, 1)
				shared.queue = queue
				var flows []*flow
				for range 8 {
					flows = append(flows, startFlow(shared, shared))
					time.Sleep(apart)
				}
				time.Sleep(max(30*time.Second, 100*shared.timeFor(queue))) // like TCP, it evens out in some 100 trips
				each := shares(shared, time.Minute, flows...)
				total := 0.0
				for _, share := range each {
					total += share
				}
				t.Logf("shares %.3f, %.2f in all", each, total)
				if slices.Min(each) < 1.0/16 || total < 0.85 {
					t.Error("one has under half its share, or the channel is wasted")
				}
			})
		}
	}
}

func TestAStreamIsNotStarvedByOthersInADeepQueue(t *testing.T) {
	inVirtualTime(t, "half a second", func(t *testing.T) {
		shared := newChannel(2*megabit, 0, 1)
		shared.queue = 130_000
		f := startFlow(shared, newChannel(2*megabit, 0, 2))
		// The other keeps 80 kB in flight whatever happens, as TCP does while the queue has room.
		var stopped atomic.Bool
		var other func()
		other = func() {
			if !stopped.Load() && !shared.carry(1400, other) {
				time.AfterFunc(100*time.Millisecond, other)
			}
		}
		for range 57 {
			other()
		}
		time.Sleep(30 * time.Second)
		share := shares(shared, time.Minute, f)[0]
		stopped.Store(true)
		if share < 0.2 {
			t.Errorf("it gets %.2f of the channel", share)
		}
	})
}

func TestASlowLinkIsNotFilledWithRepeats(t *testing.T) {
	for _, queue := range []int{1700, 16_000} {
		inVirtualTime(t, fmt.Sprint("queue of ", queue), func(t *testing.T) {
			const size = 12_000
			there, back := newChannel(2400, 0, 1), newChannel(2400, 0, 2)
			there.queue = queue
			started := time.Now()
			a, b := connect(there, back)
			defer closeBoth(a, b)
			cross(t, a, b, size, 1)
			ratio := time.Since(started).Seconds() / there.timeFor(size).Seconds()
			t.Logf("%.2f times the payload's time", ratio)
			if ratio > 1.35 {
				t.Error("that is too long")
			}
		})
	}
}

func TestItBroadcastsUntilARPIsAnswered(t *testing.T) {
	inVirtualTime(t, "cold", func(t *testing.T) {
		there, back := newChannel(2*megabit, 0.3, 1), newChannel(2*megabit, 0.3, 2)
		there.silentUntil = time.Now().Add(3 * time.Second)
		back.silentUntil = there.silentUntil
		a, b := connect(there, back)
		defer closeBoth(a, b)
		cross(t, a, b, 5000, 1)
		if !time.Now().Before(there.silentUntil) {
			t.Error("nothing crossed until unicast worked")
		}
		cross(t, a, b, 500_000, 2)
		a.change(func(time.Time) {
			if a.way.broadcasting || a.way.broadcastBytes > broadcastBudget+MaxBroadcast {
				t.Errorf("it broadcast %d bytes, and may not have stopped", a.way.broadcastBytes)
			}
		})
	})
}

func TestAReaderThatStopsHoldsTheWriterBack(t *testing.T) {
	inVirtualTime(t, "full", func(t *testing.T) {
		there, back := newChannel(20*megabit, 0.1, 1), newChannel(20*megabit, 0.1, 2)
		a, b := connect(there, back)
		defer closeBoth(a, b)
		_ = a.SetWriteDeadline(time.Now().Add(time.Minute))
		if _, err := a.Write(make([]byte, 2*receiveWindow)); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("the write ended with %v", err)
		}
		if there.sent() > receiveWindow*3/2 {
			t.Errorf("%d bytes were sent to a full receiver", there.sent())
		}
		if n, err := io.ReadFull(b, make([]byte, 2*receiveWindow)); err != nil {
			t.Errorf("after %d bytes: %v", n, err)
		}
	})
}

func TestRepeatsThatAreLostAfterTheOriginalsCameLateDoNotStallIt(t *testing.T) {
	s := newSender()
	now := time.Now()
	sendAll := func() {
		for !isEmpty(s.due()) {
			s.fill(new(packet), prefixSize, false, now)
		}
	}
	s.held.Write(make([]byte, 3000))
	sendAll()
	for range overtakenBy {
		s.probe(new(packet), now)
	}
	now = now.Add(time.Second)
	probe := uint16(s.number)
	s.acknowledge(&ack{echo: probe}, now)
	s.window.dip = dip{after: lastDipAfter}
	sendAll()
	s.acknowledge(&ack{echo: probe, next: 3000}, now)
	if s.held.Len() != 0 || s.inFlight == 0 || !s.owesProbe(now.Add(time.Minute)) {
		t.Errorf("%d bytes are held and %d in flight, and the next probe is at %v", s.held.Len(), s.inFlight, s.probeAt)
	}
}

func TestTheLastWordsBeforeClosingArrive(t *testing.T) {
	for seed := range uint64(20) {
		inVirtualTime(t, fmt.Sprint("seed ", seed), func(t *testing.T) {
			a, b := connect(newChannel(2*megabit, 0.3, seed), newChannel(2*megabit, 0, seed))
			defer closeBoth(a, b)
			_, _ = a.Write([]byte("stored"))
			_ = a.Close()
			_ = b.SetReadDeadline(time.Now().Add(time.Minute))
			got, _ := io.ReadAll(b) // the reset may be lost
			if _, closed := a.mux.find(a.key); string(got) != "stored" || !closed {
				t.Errorf("got %q; the closed end is gone: %v", got, closed)
			}
		})
	}
}

func TestAStrangerGetsNoAnswerAndOpensNothing(t *testing.T) {
	inVirtualTime(t, "stranger", func(t *testing.T) {
		near, far := &end{out: newChannel(megabit, 0, 1)}, &end{out: newChannel(megabit, 0, 2)}
		near.far = NewMux(far, [][]byte{secret}, func(*Conn) { t.Error("a stream was opened") })
		far.far = NewMux(near, nil, nil)
		defer far.far.Close()
		far.far.Dial(netip.AddrPort{}, []byte("a guess"))
		noise := rand.NewChaCha8([32]byte{})
		for size := range 5000 {
			garbage := make([]byte, size%40)
			_, _ = noise.Read(garbage)
			near.far.Receive(netip.AddrPort{}, garbage, len(garbage), false)
		}
		time.Sleep(5 * time.Second)
		if near.out.sent() == 0 || far.out.sent() > 0 {
			t.Errorf("%d bytes were answered with %d", near.out.sent(), far.out.sent())
		}
	})
}

var samplePacket = packet{
	flags:   flagAlways | flagCaller | flagOpen | flagAck | flagNumbered,
	stream:  1,
	pass:    passFor(secret, 1),
	ack:     ack{echo: 2, delay: 3, next: 4, unread: 500, spans: []span{{600, 700}, {800, 2000}}},
	number:  5,
	offset:  6,
	payload: []byte("payload"),
}

func TestPacketsKeepTheirBytes(t *testing.T) {
	encoded := samplePacket.appendTo(nil)
	golden.Check(t, "packet", encoded)
	if p, sound := parsePacket(encoded); !sound || !bytes.Equal(p.appendTo(nil), encoded) {
		t.Errorf("it reads back as %+v", p)
	}
}

type nowhere struct{}

func (nowhere) Send(netip.AddrPort, []byte, int, bool) {}
func (nowhere) Broadcast(netip.AddrPort, []byte) bool  { return false }

// FuzzPackets cuts its input into packets, each with its length before it, for a stream that has data in flight.
func FuzzPackets(f *testing.F) {
	sample := samplePacket.appendTo(nil)
	f.Add(slices.Concat([]byte{byte(len(sample))}, sample, []byte{byte(len(sample))}, sample))
	f.Fuzz(func(t *testing.T, input []byte) {
		mux := NewMux(nowhere{}, [][]byte{secret}, func(*Conn) {})
		defer mux.Close()
		c := newConn(mux, key{stream: 1}, netip.AddrPort{})
		mux.add(c)
		c.change(func(time.Time) { c.sender.held.Write(make([]byte, 20000)) })
		for len(input) > 0 {
			length := min(int(input[0]), len(input)-1)
			mux.Receive(netip.AddrPort{}, input[1:1+length], length, false)
			input = input[1+length:]
		}
		c.change(func(time.Time) {
			if c.sender.inFlight < 0 || c.receiver.ready.Len() > receiveWindow || c.sender.first > c.sender.fresh {
				t.Errorf("%d bytes are in flight, and %d held", c.sender.inFlight, c.receiver.ready.Len())
			}
		})
	})
}
