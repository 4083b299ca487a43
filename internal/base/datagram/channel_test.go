package datagram

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// frameHeaders are what Ethernet, IP and UDP add to a packet.
const frameHeaders = 42

// channel is one direction of a link, in virtual time: a queue that drains at a rate, and then loses some at random.
type channel struct {
	rate    int // bytes a second
	queue   int // bytes
	loss    float64
	delay   time.Duration
	jitter  time.Duration
	largest int // frame, if there is a limit
	// silentUntil is when unicast begins to work, as if ARP were answered then.
	silentUntil time.Time

	mu        sync.Mutex
	random    *rand.Rand
	busyUntil time.Time
	bytes     int
}

func newChannel(bitsPerSecond int, loss float64, seed uint64) *channel {
	random := rand.New(rand.NewPCG(seed, 1))
	return &channel{rate: bitsPerSecond / 8, queue: 28000, loss: loss, delay: 200 * time.Microsecond, random: random}
}

func (c *channel) timeFor(bytes int) time.Duration {
	return time.Duration(bytes) * time.Second / time.Duration(c.rate)
}

func (c *channel) sent() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.bytes
}

// carry reports whether the queue had room.
func (c *channel) carry(size int, arrive func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	frame := size + frameHeaders
	c.bytes += frame
	wait := max(time.Until(c.busyUntil), 0) + c.timeFor(frame)
	if wait > c.timeFor(c.queue) {
		return false
	}
	c.busyUntil = time.Now().Add(wait)
	tooLarge := c.largest > 0 && frame > c.largest
	if c.random.Float64() >= c.loss && !tooLarge {
		time.AfterFunc(wait+c.delay+time.Duration(c.random.Int64N(int64(c.jitter)+1)), arrive)
	}
	return true
}

// end is a Socket whose packets cross a channel to one mux.
type end struct {
	out *channel
	far *Mux
}

func (e *end) Send(_ netip.AddrPort, packets []byte, size int, _ bool) {
	if time.Now().Before(e.out.silentUntil) {
		return
	}
	for packet := range slices.Chunk(bytes.Clone(packets), size) {
		e.out.carry(len(packet), func() { e.far.Receive(netip.AddrPort{}, packet, len(packet), false) })
	}
}

func (e *end) Broadcast(_ netip.AddrPort, packet []byte) bool {
	packet = bytes.Clone(packet)
	e.out.carry(len(packet), func() { e.far.Receive(netip.AddrPort{}, packet, len(packet), true) })
	return true
}

var secret = []byte("secret")

// connect opens a stream over two channels, and returns both its ends.
func connect(there, back *channel) (caller, called *Conn) {
	accepted := make(chan *Conn, 8)
	near, far := &end{out: there}, &end{out: back}
	near.far = NewMux(far, [][]byte{[]byte("another"), secret}, func(c *Conn) { accepted <- c })
	far.far = NewMux(near, nil, nil)
	caller = far.far.Dial(netip.AddrPort{}, secret)
	<-caller.Answered()
	return caller, <-accepted
}

// flow sends as fast as it may, until it is stopped.
type flow struct {
	from, to *Conn
	received atomic.Int64
}

func startFlow(there, back *channel) *flow {
	f := new(flow)
	f.from, f.to = connect(there, back)
	go func() {
		for err := error(nil); err == nil; {
			_, err = f.from.Write(make([]byte, f.from.Portion()))
		}
	}()
	go func() { _, _ = io.Copy(f, f.to) }()
	return f
}

func (f *flow) Write(content []byte) (int, error) {
	f.received.Add(int64(len(content)))
	return len(content), nil
}

func (f *flow) stop() {
	f.from.mux.Close()
	f.to.mux.Close()
}

// shares returns the part of a channel's rate that each flow gets over a time, and stops them.
func shares(of *channel, over time.Duration, flows ...*flow) (shares []float64) {
	for _, f := range flows {
		f.received.Store(0)
	}
	time.Sleep(over)
	for _, f := range flows {
		shares = append(shares, float64(f.received.Load())/over.Seconds()/float64(of.rate))
	}
	for _, f := range flows {
		f.stop()
	}
	return shares
}
