package reliable

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// path joins two muxes, "a" and "b", and mistreats what passes.
type path struct {
	loss, repeat float64
	jitter       time.Duration
	perByte      time.Duration // a queue that drains at this rate, in each direction

	mu       sync.Mutex
	random   *rand.Rand
	freeAt   map[string]time.Time
	bytes    int
	muxes    map[string]*Mux
	accepted chan net.Conn
}

func (p *path) open(t *testing.T, seed uint64) (dialled net.Conn) {
	p.random, p.freeAt = rand.New(rand.NewPCG(seed, 1)), map[string]time.Time{}
	p.muxes, p.accepted = map[string]*Mux{}, make(chan net.Conn, 8)
	for _, name := range []string{"a", "b"} {
		p.muxes[name] = New(Config{
			MaxStreams: 2,
			Send:       func(to string, data []byte) { p.carry(name, to, data) },
			Accept:     func(c net.Conn) { p.accepted <- c },
		})
		t.Cleanup(p.muxes[name].Close)
	}
	dialled, err := p.muxes["a"].Dial("b")
	if err != nil {
		t.Fatal(err)
	}
	return dialled
}

func (p *path) carry(from, to string, data []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.bytes += len(data)
	queued := max(time.Until(p.freeAt[to]), 0) + time.Duration(len(data))*p.perByte
	p.freeAt[to] = time.Now().Add(queued)
	for again := p.random.Float64() >= p.loss; again; again = p.random.Float64() < p.repeat {
		delay := queued + 20*time.Millisecond + time.Duration(p.random.Int64N(int64(p.jitter)+1))
		time.AfterFunc(delay, func() { p.muxes[to].Deliver(from, data) })
	}
}

func (p *path) sent() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.bytes
}

func noise(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func TestEchoSurvivesLossRepeatsAndReordering(t *testing.T) {
	data := noise(1 << 20)
	for seed := range uint64(40) {
		synctest.Test(t, func(t *testing.T) {
			p := &path{loss: float64(seed%4) * 0.06, repeat: 0.1, jitter: time.Duration(seed%3) * 50 * time.Millisecond}
			a := p.open(t, seed)
			go func() { _, _ = a.Write(data) }()
			b := <-p.accepted
			go func() {
				_, _ = io.CopyN(b, b, int64(len(data)))
				b.Close()
			}()
			if got, err := io.ReadAll(a); err != nil || !bytes.Equal(got, data) {
				t.Fatalf("seed %d: %d of %d bytes came back, error %v", seed, len(got), len(data), err)
			}
			time.Sleep(2 * linger)
			if len(p.accepted) > 0 {
				t.Fatal("one stream was accepted twice")
			}
		})
	}
}

func TestSlowLinkCarriesNoCopies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, data := &path{perByte: 200 * time.Microsecond}, noise(1<<20) // 40 kbit/s
		a := p.open(t, 1)
		go func() { _, _ = a.Write(data) }()
		if _, err := io.ReadFull(<-p.accepted, make([]byte, len(data))); err != nil {
			t.Fatal(err)
		}
		if p.sent() > len(data)*101/100 {
			t.Fatalf("%d bytes sent for %d", p.sent(), len(data))
		}
	})
}

func TestWriterWaitsForReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, data := &path{}, noise(4<<20)
		a := p.open(t, 1)
		_ = a.SetWriteDeadline(time.Now().Add(10 * patience))
		n, err := a.Write(data)
		if !errors.Is(err, os.ErrDeadlineExceeded) || n != window*maxPayload+maxUnsent {
			t.Fatalf("wrote %d bytes to a reader that reads nothing, error %v", n, err)
		}
		a.Close()
		if got, err := io.ReadAll(<-p.accepted); err != nil || !bytes.Equal(got, data[:n]) {
			t.Fatalf("read %d of %d bytes, error %v", len(got), n, err)
		}
	})
}

func TestFailuresAreNamed(t *testing.T) {
	for want, cause := range map[error]func(*path){
		ErrSilent:  func(p *path) { p.mu.Lock(); p.loss = 1; p.mu.Unlock() },
		ErrReset:   func(p *path) { p.muxes["b"].Close() },
		ErrAborted: func(p *path) { p.muxes["a"].Abort(func(to string) bool { return to == "b" }) },
	} {
		synctest.Test(t, func(t *testing.T) {
			p := &path{}
			a := p.open(t, 1)
			_, _ = a.Write([]byte("one"))
			<-p.accepted
			cause(p)
			_, _ = a.Write([]byte("two"))
			if _, err := a.Read(make([]byte, 1)); !errors.Is(err, want) {
				t.Fatalf("got %v, want %v", err, want)
			}
		})
	}
}

func TestStreamsAreLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := &path{}
		p.open(t, 1)
		_, second := p.muxes["a"].Dial("b")
		if _, third := p.muxes["a"].Dial("b"); second != nil || !errors.Is(third, ErrTooMany) {
			t.Fatalf("second: %v, third: %v", second, third)
		}
	})
}

func TestGoldenSegment(t *testing.T) {
	const golden = "0105" + "0000000000000001" + "00000002" + "00000003" + "00000004" +
		"00000005" + "00000006" + "0000000000000007" + "6869"
	s := segment{flagDialler | flagData, 1, 2, 3, 4, 5, 6, 7, []byte("hi")}
	if got := hex.EncodeToString(s.marshal()); got != golden {
		t.Fatalf("got %s", got)
	}
}

func FuzzDeliver(f *testing.F) {
	open := segment{flags: flagDialler | flagOpen | flagData, serial: 1, limit: window, payload: []byte("hi")}.marshal()
	f.Add(open, segment{flags: flagDialler | flagData | flagEnd, sequence: 1, next: 9, echo: 9, beyond: 5}.marshal())
	f.Fuzz(func(t *testing.T, first, second []byte) {
		if s, sound := parseSegment(first); sound && !bytes.Equal(s.marshal(), first) {
			t.Fatal("the segment changed on its way through")
		}
		m := New(Config{
			MaxStreams: 1,
			Send:       func(string, []byte) {},
			Accept:     func(c net.Conn) { _, _ = c.Write([]byte("x")) },
		})
		m.Deliver("a", first)
		m.Deliver("a", second)
		m.Close()
	})
}
