//go:build bench

package bench

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/test/activemq"
	"github.com/jims-mesh/jims/test/harness"
)

// sendRate writes persistent sends without waiting, and returns how many receipts come back in a second.
func sendRate(b *testing.B, address string, count int) float64 {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		b.Fatal(err)
	}
	defer conn.Close()
	answers := bufio.NewReader(conn)
	expect := func(command string) {
		if frame, err := answers.ReadString(0); err != nil || !strings.HasPrefix(strings.TrimSpace(frame), command) {
			b.Fatalf("got %q, %v", frame, err)
		}
	}
	_, _ = io.WriteString(conn, "CONNECT\naccept-version:1.2\nhost:localhost\n\n\x00")
	expect("CONNECTED")
	bodies := harness.Bodies("m", count, 1024)
	started := time.Now()
	go func() {
		out := bufio.NewWriter(conn)
		for i, body := range bodies {
			const send = "SEND\ndestination:/queue/q\npersistent:true\nreceipt:%d\ncontent-length:%d\n\n%s\x00"
			_, _ = fmt.Fprintf(out, send, i, len(body), body)
		}
		_ = out.Flush()
	}()
	for range count {
		expect("RECEIPT")
	}
	return float64(count) / time.Since(started).Seconds()
}

func BenchmarkSendsAgainstActiveMQ(b *testing.B) {
	port := harness.FreePort(b)
	address := fmt.Sprint("127.0.0.1:", port)
	d := harness.NewDaemon(b, "n", harness.NewKeyFile(b),
		"interfaces=lo", fmt.Sprint("port=", harness.FreePort(b)), "stomp.listen="+address)
	d.Start()
	rate := func(address string) float64 {
		sendRate(b, address, 5000) // warms the JVM
		return sendRate(b, address, 10000)
	}
	theirs, ours := rate(activemq.Start(b).STOMP), rate(address)
	report(b, map[string]float64{"jims-msg/s": ours, "activemq-msg/s": theirs, "ratio": ours / theirs})
}
