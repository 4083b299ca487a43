package channel

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/test/harness"
)

// endless is the size of a flow that outlasts every scenario.
const endless = 1 << 30

// Flow is one plain TCP connection, with which the daemon is compared.
type Flow struct {
	received atomic.Int64
	running  sync.WaitGroup
	arrival  Arrival
}

// startFlow connects and sends so many bytes in the background, for no longer than a limit.
func startFlow(from, to *harness.Node, size int, limit time.Duration) *Flow {
	t := from.T
	var listener net.Listener
	var err error
	to.Namespace.Do(func() { listener, err = net.Listen("tcp4", to.Address+":0") })
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	started := time.Now()
	flow := new(Flow)
	flow.running.Go(func() { sendZeros(ctx, from, listener.Addr().String(), size) })
	flow.running.Go(func() {
		defer cancel()
		flow.receive(ctx, listener, size)
		received := int(flow.received.Load())
		flow.arrival = Arrival{Bytes: received, Complete: received == size, Took: time.Since(started)}
	})
	t.Cleanup(flow.running.Wait)
	return flow
}

// sendZeros ignores errors, because a connection that fails shows in how little arrives.
func sendZeros(ctx context.Context, from *harness.Node, address string, size int) {
	var conn net.Conn
	var err error
	from.Namespace.Do(func() { conn, err = new(net.Dialer).DialContext(ctx, "tcp4", address) })
	if err != nil {
		return
	}
	_ = conn.(*net.TCPConn).SetLinger(0) // so that the kernel does not go on sending after the end
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	zeros := make([]byte, 64<<10)
	for left := size; left > 0 && err == nil; left -= len(zeros) {
		_, err = conn.Write(zeros[:min(left, len(zeros))])
	}
}

func (f *Flow) receive(ctx context.Context, listener net.Listener, size int) {
	conn, err := listener.Accept()
	if err != nil {
		return
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	buffer := make([]byte, 64<<10)
	for f.received.Load() < int64(size) {
		count, err := conn.Read(buffer)
		f.received.Add(int64(count))
		if err != nil {
			<-ctx.Done() // a flow that breaks has still used up its time
			return
		}
	}
}

// Wait waits for the flow to end.
func (f *Flow) Wait() Arrival {
	f.running.Wait()
	return f.arrival
}
