//go:build field

package field

import (
	"bytes"
	"testing"
	"time"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

func commitWithin(n *harness.Node, topic jms.Destination, bodies [][]byte, timeout time.Duration) {
	n.T.Helper()
	session := n.Dial("").Session(jms.Transacted)
	session.Timeout = timeout
	for _, body := range bodies {
		if _, err := session.Producer(topic).Send(n.T.Context(), &jms.Message{Body: body}); err != nil {
			n.T.Fatal(err)
		}
	}
	if _, err := session.Commit(n.T.Context()); err != nil {
		n.T.Fatal(err)
	}
}

func TestASessionIsShownWholeOrNotAtAll(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	// Each carrier has room for half of the session, so the second must start where the first stopped.
	origin := f.Start("origin")
	first := f.Start("first", "buffer.max_size=1030KiB")
	second := f.Start("second", "buffer.max_size=1030KiB")
	lucky, unlucky := f.Start("lucky"), f.Start("unlucky")
	topic := jms.Topic("survey")
	bodies := harness.Bodies("page", 100, 20<<10)
	whole, part := lucky.Subscribe(topic), unlucky.Subscribe(topic)
	commitWithin(origin, topic, bodies, 12*time.Second)
	for _, carrier := range []*harness.Node{first, second} {
		f.Join(origin, carrier)
		carrier.AwaitHeld(50)
		harness.Eventually(t, "the contact to end", func() bool { return !carrier.InContact() })
		f.Part(origin, carrier)
	}

	f.Visit(first, lucky, unlucky)
	lucky.AwaitHeld(50)
	unlucky.AwaitHeld(50)
	f.Leave(first, lucky, unlucky)
	lucky.Kill() // half a session survives a crash, unseen
	if whole.Count() != 0 {
		t.Fatalf("%d of half a session were shown", whole.Count())
	}
	lucky.Start()
	whole = lucky.Subscribe(topic)
	f.Join(second, lucky)
	for i, m := range whole.Await(100) {
		if !bytes.Equal(m.Body, bodies[i]) {
			t.Fatalf("message %d is %.10q", i, m.Body)
		}
	}

	unlucky.AwaitHeld(0)
	f.Join(origin, unlucky) // too late now
	part.Expect(flush(origin, topic))
	if status := unlucky.Status(); status.Buffer.Bytes > 1024 {
		t.Errorf("the space was not freed: %+v", status.Buffer)
	}
}
