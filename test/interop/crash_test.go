//go:build interop

package interop

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/jms"
)

const (
	kills     = 200
	groupSize = 4
	// sendPause keeps the senders from outrunning the consumers, and so bounds the test's length.
	sendPause = 3 * time.Millisecond
)

// tally counts bodies.
type tally struct {
	mu     sync.Mutex
	counts map[string]int
}

func (t *tally) add(body string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[string]int{}
	}
	t.counts[body]++
}

func (t *tally) count(body string) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.counts[body]
}

func (t *tally) size() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.counts)
}

// crashRun is the clients of a daemon that keeps dying. The bare STOMP ones hide nothing, so they show what the
// daemon itself guarantees; the Go ones show what a program sees.
type crashRun struct {
	t      *testing.T
	socket string

	confirmed       tally // persistent sends and whole groups that the daemon confirmed
	groupsTried     tally
	received, acked tally // by the bare consumer
	moved, logged   tally // by Go consumers
}

// TestKilledAtRandom sends SIGKILL to the daemon under every kind of client at once.
func TestKilledAtRandom(t *testing.T) {
	d := startDaemon(t, "messages.max_deliveries=1000")
	r := &crashRun{t: t, socket: d.socket}
	sending, stopSending := context.WithCancel(t.Context())
	consuming, stopConsuming := context.WithCancel(t.Context())
	var senders, consumers sync.WaitGroup
	defer func() {
		stopSending()
		stopConsuming()
		senders.Wait()
		consumers.Wait()
	}()

	for _, stream := range []struct {
		prefix      string
		destination jms.Destination
	}{{"plain", "/queue/bare"}, {"fleeting", "/queue/bare"}, {"job", "/queue/jobs"}, {"entry", "/topic/log"}} {
		producer := r.session(jms.AutoAck).Producer(stream.destination)
		producer.Persistent = stream.prefix != "fleeting"
		senders.Go(func() { r.send(sending, producer, stream.prefix) })
	}
	senders.Go(func() { r.onEachLink(sending, r.sendGroups) })
	consumers.Go(func() { r.onEachLink(consuming, r.consumeBare) })
	r.listen(consuming, &consumers, "/queue/done", jms.ConsumerOptions{}, &r.moved)
	r.listen(consuming, &consumers, "/topic/log", jms.ConsumerOptions{Durable: "log"}, &r.logged)
	for range 2 {
		session := r.session(jms.Transacted)
		jobs := r.consumer(session, "/queue/jobs", jms.ConsumerOptions{Prefetch: 4})
		consumers.Go(func() { r.move(consuming, session, jobs) })
	}

	random := rand.New(rand.NewPCG(3, 4))
	for i := range kills {
		// Each life sees some traffic, so that the kill falls among writes and not before the clients are back.
		before := r.moved.size()
		eventually(t, "a job is sent, moved and received", func() bool { return r.moved.size() > before })
		time.Sleep(time.Duration(random.Int64N(int64(150 * time.Millisecond))))
		d.kill()
		if i%10 == 0 {
			d.launch(t) // and once more during recovery
			time.Sleep(time.Duration(random.Int64N(int64(60 * time.Millisecond))))
			d.kill()
		}
		d.start(t)
	}
	stopSending()
	senders.Wait()
	eventually(t, "every queue is empty", r.drained)
	stopConsuming()
	consumers.Wait()
	r.check()
}

func (r *crashRun) drained() bool {
	client := controlapi.NewClient(r.socket)
	queues, queuesErr := client.Queues(r.t.Context())
	subscriptions, err := client.Subscriptions(r.t.Context())
	for _, backlog := range append(queues, subscriptions...) {
		if backlog.Waiting > 0 {
			return false
		}
	}
	return queuesErr == nil && err == nil
}

func (r *crashRun) check() {
	for body := range r.confirmed.counts {
		switch kind, _, _ := strings.Cut(body, " "); {
		case kind == "plain" && r.received.count(body) == 0, kind == "group" && r.received.count(body+" 0") == 0:
			r.t.Errorf("%s was confirmed and then lost", body)
		case kind == "job" && r.moved.count(body) != 1, kind == "entry" && r.logged.count(body) != 1:
			r.t.Errorf("%s reached the program %d times", body, r.moved.count(body)+r.logged.count(body))
		}
	}
	for group := range r.groupsTried.counts {
		for member := range groupSize {
			if (r.received.count(fmt.Sprint(group, " ", member)) > 0) != (r.received.count(group+" 0") > 0) {
				r.t.Errorf("%s was half applied", group)
			}
		}
	}
	fleeting, again := 0, 0
	for body, count := range r.received.counts {
		if !strings.HasPrefix(body, "fleeting") {
			again += count - 1
			continue
		}
		fleeting++
		if count > 1 {
			r.t.Errorf("%s is not persistent and came %d times", body, count)
		}
	}
	r.t.Logf("%d confirmed sends, %d groups, %d transacted moves, %d not persistent, "+
		"%d redeliveries before a confirmed acknowledgement",
		r.confirmed.size(), r.groupsTried.size(), r.moved.size(), fleeting, again)
	if min(r.groupsTried.size(), r.moved.size(), r.logged.size(), r.acked.size(), fleeting) < kills {
		r.t.Error("some kind of client did too little to show anything")
	}
}

func (r *crashRun) session(mode jms.Mode) *jms.Session {
	conn, err := jms.Dial(r.t.Context(), jms.Options{Address: r.socket, ClientID: fmt.Sprint("client", rand.Uint64())})
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { conn.Close() })
	return conn.Session(mode)
}

func (r *crashRun) consumer(
	session *jms.Session, destination jms.Destination, options jms.ConsumerOptions,
) *jms.Consumer {
	consumer, err := session.Consumer(r.t.Context(), destination, options)
	if err != nil {
		r.t.Fatal(err)
	}
	return consumer
}

func (r *crashRun) listen(
	ctx context.Context, group *sync.WaitGroup, destination jms.Destination, options jms.ConsumerOptions, into *tally,
) {
	consumer := r.consumer(r.session(jms.AutoAck), destination, options)
	group.Go(func() {
		if err := consumer.Listen(ctx, func(m *jms.Message) error {
			into.add(string(m.Body))
			return nil
		}); ctx.Err() == nil {
			r.t.Errorf("%s: %v", destination, err)
		}
	})
}

func (r *crashRun) send(ctx context.Context, producer *jms.Producer, prefix string) {
	for n := 0; ctx.Err() == nil; n++ {
		body := fmt.Sprint(prefix, " ", n)
		if _, err := producer.Send(ctx, &jms.Message{Body: []byte(body)}); err == nil {
			r.confirmed.add(body)
		} else if ctx.Err() == nil {
			r.t.Errorf("%s: %v", body, err)
		}
		time.Sleep(sendPause)
	}
}

// move takes each job and sends its result in one transaction, in competition with another mover.
func (r *crashRun) move(ctx context.Context, session *jms.Session, jobs *jms.Consumer) {
	for done := session.Producer("/queue/done"); ctx.Err() == nil; {
		m, err := jobs.Receive(ctx)
		if err == nil {
			_, err = done.Send(ctx, &jms.Message{Body: m.Body})
		}
		if err == nil {
			_, err = session.Commit(ctx)
		}
		if err != nil && ctx.Err() == nil && !errors.Is(err, jms.ErrRolledBack) {
			r.t.Errorf("moving: %v", err)
			return
		}
	}
}

// bareLink is a STOMP connection whose death is expected.
type bareLink struct {
	*stomp.Reader
	writer *stomp.Writer
}

func (l bareLink) write(command, body string, headers ...string) {
	_ = l.writer.Write(stomp.NewFrame(command, headers...), strings.NewReader(body))
	_ = l.writer.Flush()
}

func (r *crashRun) onEachLink(ctx context.Context, use func(bareLink)) {
	for ; ctx.Err() == nil; time.Sleep(sendPause) {
		conn, err := net.Dial("unix", r.socket)
		if err != nil {
			continue
		}
		stop := context.AfterFunc(ctx, func() { conn.Close() })
		limits := stomp.Limits{HeaderBytes: 4096, Headers: 64, Body: 4096}
		link := bareLink{stomp.NewReader(conn, limits), stomp.NewWriter(conn)}
		link.write(stomp.Connect, "", "accept-version", "1.2")
		if _, err := link.Next(); err == nil {
			use(link)
		}
		stop()
		conn.Close()
	}
}

// sendGroups never tries a transaction again, so one that was half applied would stay so.
func (r *crashRun) sendGroups(link bareLink) {
	for ; ; time.Sleep(sendPause) {
		group := fmt.Sprint("group ", r.groupsTried.size())
		r.groupsTried.add(group)
		link.write(stomp.Begin, "", "transaction", group)
		for member := range groupSize {
			destination := []string{"/queue/bare", "/queue/other"}[member%2]
			link.write(stomp.Send, fmt.Sprint(group, " ", member), "transaction", group, "destination", destination)
		}
		link.write(stomp.Commit, "", "transaction", group, "receipt", group)
		reply, err := link.Next()
		if err != nil {
			return
		}
		if reply.Command != stomp.Receipt {
			r.t.Errorf("%s: %v", group, reply)
			return
		}
		r.confirmed.add(group)
	}
}

func (r *crashRun) consumeBare(link bareLink) {
	for _, queue := range []string{"/queue/bare", "/queue/other"} {
		link.write(stomp.Subscribe, "", "id", queue, "destination", queue, "ack", "client-individual")
	}
	for {
		f, err := link.Next()
		if err != nil {
			return
		}
		body, err := link.ReadBody()
		switch {
		case err != nil:
			return
		case f.Command == stomp.Receipt:
			r.acked.add(f.Get("receipt-id"))
		case f.Command != stomp.Message:
			r.t.Errorf("consuming: %v", f)
		case r.acked.count(string(body)) > 0:
			r.t.Errorf("%s came again after its acknowledgement was confirmed", body)
			fallthrough
		default:
			r.received.add(string(body))
			link.write(stomp.Ack, "", "id", f.Get("ack"), "receipt", string(body))
		}
	}
}
