package virtual

import (
	"net"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/sim"
)

// The kernel does not count the bytes of headers. It does say how many segments opened a connection, and which options
// they had.
func TestSimulatedTCPSetupIsTheRealOne(t *testing.T) {
	listener := must(net.Listen("tcp4", "127.0.0.1:0"))
	defer listener.Close()
	conn := must(net.Dial("tcp4", listener.Addr().String()))
	defer conn.Close()
	// Once it is accepted, the last segment has arrived.
	defer must(listener.Accept()).Close()

	var info *unix.TCPInfo
	err := must(conn.(*net.TCPConn).SyscallConn()).Control(func(fd uintptr) {
		info = must(unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO))
	})
	if err != nil {
		t.Fatal(err)
	}
	const timestampsSackAndScaling = 0b111
	if info.Options&timestampsSackAndScaling != timestampsSackAndScaling || info.Segs_out == 0 {
		const why = "this system does not use Linux's default TCP options, or does not count segments"
		if os.Getenv("CI") != "" {
			t.Fatal(why)
		}
		t.Skip(why)
	}
	const (
		headers        = 20 + 20 // IPv4's and TCP's
		timestamp      = 12      // in every segment
		openingOptions = 8       // the largest segment and the window's scale, in the first segment each way
	)
	segments := int(info.Segs_out + info.Segs_in)
	bytes := segments*(headers+timestamp) + 2*openingOptions
	if bytes != sim.TCPSetupBytes {
		t.Errorf("%d segments make %d bytes, and the simulator charges %d", segments, bytes, sim.TCPSetupBytes)
	}
}
