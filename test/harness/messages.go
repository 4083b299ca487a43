package harness

import (
	"context"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/base/paths"
	"github.com/jims-mesh/jims/jms"
)

func controlClient(socket string) *http.Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", paths.Control(socket))
	}
	return &http.Client{Timeout: Patience, Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
}

// Bodies returns distinct, incompressible bodies that begin with a label and their number.
func Bodies(label string, count, size int) [][]byte {
	random := rand.NewChaCha8(sha256.Sum256([]byte(label)))
	bodies := make([][]byte, count)
	for i := range bodies {
		head := fmt.Appendf(nil, "%s %d ", label, i)
		bodies[i] = make([]byte, max(size, len(head)))
		_, _ = random.Read(bodies[i][copy(bodies[i], head):])
	}
	return bodies
}

// Publish sends bodies and returns their IDs once the daemon has confirmed them all. Tune may change the producer.
func (d *Daemon) Publish(destination jms.Destination, bodies [][]byte, tune ...func(*jms.Producer)) (ids []string) {
	d.T.Helper()
	ctx, cancel := context.WithTimeout(d.T.Context(), Patience)
	defer cancel()
	connection := d.Dial("")
	defer connection.Close()
	producer := connection.Session(jms.AutoAck).Producer(destination)
	for _, change := range tune {
		change(producer)
	}
	var confirmations []*jms.Confirmation
	for _, body := range bodies {
		confirmation, err := producer.SendAsync(ctx, &jms.Message{Body: body})
		if err != nil {
			d.T.Fatalf("sending from %s: %v", d.Name, err)
		}
		confirmations = append(confirmations, confirmation)
	}
	for _, confirmation := range confirmations {
		id, err := confirmation.Wait(ctx)
		if err != nil {
			d.T.Fatalf("sending from %s: %v", d.Name, err)
		}
		ids = append(ids, id)
	}
	return ids
}

// Received is one delivery.
type Received struct {
	ID   string
	Body []byte
	At   time.Time
}

// Inbox gathers what a subscription is sent. It speaks bare STOMP, because the Go client would hide a duplicate.
type Inbox struct {
	daemon *Daemon
	conn   net.Conn

	mu       sync.Mutex
	received []Received
}

// Received returns the deliveries so far.
func (in *Inbox) Received() []Received {
	in.mu.Lock()
	defer in.mu.Unlock()
	return slices.Clip(in.received)
}

// Count counts the deliveries so far.
func (in *Inbox) Count() int { return len(in.Received()) }

// Await waits for at least so many deliveries.
func (in *Inbox) Await(count int) []Received {
	in.daemon.T.Helper()
	for seen := -1; seen < count; seen = in.Count() {
		what := fmt.Sprintf("%s to get %d messages, having %d", in.daemon.Name, count, max(seen, 0))
		Eventually(in.daemon.T, what, func() bool { return in.Count() > seen })
	}
	return in.Received()
}

// Expect waits for the bodies, and fails the test unless the deliveries are exactly those, each once, in any order.
func (in *Inbox) Expect(bodies ...[][]byte) {
	t := in.daemon.T
	t.Helper()
	owed := map[[sha256.Size]byte]bool{}
	for _, body := range slices.Concat(bodies...) {
		owed[sha256.Sum256(body)] = true
	}
	for _, m := range in.Await(len(owed)) {
		if !owed[sha256.Sum256(m.Body)] {
			t.Fatalf("%s got %s (%.24q) twice, altered or unasked", in.daemon.Name, m.ID, m.Body)
		}
		delete(owed, sha256.Sum256(m.Body))
	}
}

// Close ends the subscription.
func (in *Inbox) Close() { _ = in.conn.Close() }
