package lan

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/jims-mesh/jims/beacon"
	"github.com/jims-mesh/jims/internal/base/datagram"
)

var loopback = beacon.Link{Name: "lo", Address: netip.MustParseAddr("127.0.0.1")}

// openOnLoopback returns a socket that is being read, and the streams that others open to it.
func openOnLoopback(t *testing.T) (*socket, <-chan *datagram.Conn) {
	accepted := make(chan *datagram.Conn, 1)
	s, err := listenOnLink(loopback, anyPort, anyPort, func(s datagram.Socket) *datagram.Mux {
		return datagram.NewMux(s, [][]byte{nil}, func(conn *datagram.Conn) { accepted <- conn })
	})
	if err != nil {
		t.Fatal(err)
	}
	s.everyone = netip.AddrPort{}
	var reading sync.WaitGroup
	reading.Go(func() {
		s.read(func(from netip.AddrPort, packets []byte, size int) { s.mux.Receive(from, packets, size, false) })
	})
	t.Cleanup(func() {
		s.close()
		reading.Wait()
	})
	return s, accepted
}

func TestAStreamCrossesRealSocketsInBatchesOrOneByOne(t *testing.T) {
	content := make([]byte, 4<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	for _, oneByOne := range []bool{false, true} {
		near, _ := openOnLoopback(t)
		far, accepted := openOnLoopback(t)
		near.oneByOne.Store(oneByOne)
		out := near.mux.Dial(far.address(), nil)
		in := <-accepted
		go func() { _, _ = out.Write(content) }() // a failure shows at the reader
		got := make([]byte, len(content))
		_ = in.SetReadDeadline(time.Now().Add(time.Minute))
		if n, err := io.ReadFull(in, got); err != nil || !bytes.Equal(got, content) {
			t.Errorf("one by one: %v; %d bytes came, or came altered: %v", oneByOne, n, err)
		}
	}
}

// recorder is a datagram.Socket that keeps the first packet.
type recorder struct{ first chan []byte }

func (recorder) Broadcast(netip.AddrPort, []byte) bool { return false }

func (r recorder) Send(_ netip.AddrPort, packet []byte, _ int, _ bool) {
	select {
	case r.first <- bytes.Clone(packet):
	default:
	}
}

func TestABroadcastPacketIsTakenOnlyByTheSocketThatItNames(t *testing.T) {
	named, acceptedByNamed := openOnLoopback(t)
	other, acceptedByOther := openOnLoopback(t)
	caller := recorder{make(chan []byte, 1)}
	mux := datagram.NewMux(caller, nil, nil)
	defer mux.Close()
	mux.Dial(named.address(), nil)
	packet := append(addressedTo(named.address()), <-caller.first...)
	for _, s := range []*socket{named, other} {
		s.receiveBroadcast(other.address(), packet)
	}
	if len(acceptedByNamed) != 1 || len(acceptedByOther) != 0 {
		t.Errorf("it opened %d and %d streams", len(acceptedByNamed), len(acceptedByOther))
	}
}
