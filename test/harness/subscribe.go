package harness

import (
	"fmt"
	"io"
	"net"
	"time"

	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/jms"
)

// Subscribe starts an inbox on a topic, from the start, or on a queue. Headers such as "selector:a=1" are added to the
// SUBSCRIBE frame. It returns once the daemon has the subscription.
func (d *Daemon) Subscribe(destination jms.Destination, headers ...string) *Inbox {
	d.T.Helper()
	extra := ""
	for _, header := range headers {
		extra += header + "\n"
	}
	connect := fmt.Sprintf("CONNECT\naccept-version:1.2\nhost:/\nclient-id:%s\n\n\x00", destination)
	subscribe := fmt.Sprintf("SUBSCRIBE\n%sid:1\ndestination:%s\nstart:all\nreceipt:1\n\n\x00", extra, destination)
	return d.converse(connect + subscribe)
}

// flush waits for the daemon's commits so far, which reach the disk in order, by making an empty one.
func (d *Daemon) flush() {
	d.T.Helper()
	const frames = "CONNECT\naccept-version:1.2\nhost:/\n\n\x00" +
		"BEGIN\ntransaction:1\n\n\x00" +
		"COMMIT\ntransaction:1\nreceipt:1\n\n\x00"
	d.converse(frames).Close()
}

// converse sends frames, of which one asks for a receipt, and returns once that has come.
func (d *Daemon) converse(frames string) *Inbox {
	d.T.Helper()
	conn, err := net.Dial("unix", d.Socket)
	if err != nil {
		d.T.Fatal(err)
	}
	in := &Inbox{daemon: d, conn: conn}
	d.T.Cleanup(in.Close)
	_, _ = io.WriteString(conn, frames) // a failure ends the reading too
	outcome := make(chan error, 2)
	go func() { outcome <- in.read(outcome) }()
	if err := <-outcome; err != nil {
		d.T.Fatalf("%s answered %q with: %v", d.Name, frames, err)
	}
	return in
}

func (in *Inbox) read(receipted chan<- error) error {
	reader := stomp.NewReader(in.conn, stomp.Limits{HeaderBytes: 1 << 20, Headers: 1000, Body: message.MaxBody})
	for {
		frame, err := reader.Next()
		if err != nil {
			return err
		}
		body, err := io.ReadAll(reader)
		switch {
		case err != nil:
			return err
		case frame.Command == stomp.Error:
			return fmt.Errorf("%s: %s", frame.Get("message"), body)
		case frame.Command == stomp.Receipt:
			receipted <- nil
		case frame.Command == stomp.Message:
			in.mu.Lock()
			in.received = append(in.received, Received{frame.Get(stomp.MessageID), body, time.Now()})
			in.mu.Unlock()
		}
	}
}
