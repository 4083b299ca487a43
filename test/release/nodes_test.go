//go:build release

package release

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// longBody is the size of a body that travels in chunks and is stored in a file of its own.
const longBody = 300 << 10

// currentDaemon returns the daemon that was built from this tree.
func currentDaemon(t *testing.T) string { return harness.Binary(t, "jimsd") }

// startNode starts a node that runs the given daemon. Its beacons are frequent, so that meetings are short.
func startNode(f *harness.Field, name, daemon string, settings ...string) *harness.Node {
	n := f.NewNode(name, append([]string{"beacon.interval=200ms"}, settings...)...)
	install(n, daemon)
	n.Plug()
	n.Start()
	return n
}

// install chooses the daemon for a node's next start.
func install(n *harness.Node, daemon string) { n.Command = n.Namespace.Enter(daemon) }

// awaitInterest waits until a node has heard that another subscribes to a topic.
func awaitInterest(n, subscriber *harness.Node, topic string) {
	n.T.Helper()
	what := fmt.Sprintf("%s to hear that %s wants %s", n.Name, subscriber.Name, topic)
	harness.Eventually(n.T, what, func() bool {
		return slices.ContainsFunc(n.Peers(), func(peer controlapi.Peer) bool {
			return peer.Name == subscriber.Name && slices.Contains(peer.Interests, topic)
		})
	})
}

// commit sends bodies as one session, and returns their IDs.
func commit(n *harness.Node, to jms.Destination, bodies [][]byte) []string {
	n.T.Helper()
	connection := n.Dial("")
	defer connection.Close()
	session := connection.Session(jms.Transacted)
	for _, body := range bodies {
		_, err := session.Producer(to).Send(n.T.Context(), &jms.Message{Body: body})
		check(n.T, err)
	}
	ids, err := session.Commit(n.T.Context())
	check(n.T, err)
	return ids
}

// expectInOrder waits for the bodies, and fails the test unless the deliveries are exactly those, in that order.
func expectInOrder(t *testing.T, inbox *harness.Inbox, bodies [][]byte) {
	t.Helper()
	inbox.Expect(bodies)
	for i, m := range inbox.Received() {
		if !bytes.Equal(m.Body, bodies[i]) {
			t.Fatalf("%.16q came in the place of %.16q", m.Body, bodies[i])
		}
	}
}

// expectState fails the test unless a node's outbox has each of these messages in the given state.
func expectState(n *harness.Node, want controlapi.State, ids []string) {
	n.T.Helper()
	for _, id := range ids {
		sent := harness.Get[controlapi.Sent](n.Daemon, "/v1/outbox/"+id)
		if sent.State != want {
			n.T.Fatalf("%s has %s, to %s, as %q and not %q", n.Name, id, sent.Destination, sent.State, want)
		}
	}
}

// awaitDelivered waits until a node has nothing pending, and checks that these messages ended as delivered.
func awaitDelivered(n *harness.Node, ids []string) {
	n.T.Helper()
	harness.Eventually(n.T, "receipts for all that "+n.Name+" sent", func() bool { return n.Status().Pending == 0 })
	expectState(n, controlapi.Delivered, ids)
}

func expectNoProblems(n *harness.Node, except ...health.Code) {
	n.T.Helper()
	excepted := func(p health.Problem) bool { return slices.Contains(except, p.Code) }
	problems := slices.DeleteFunc(n.Status().Problems, excepted)
	if len(problems) > 0 {
		n.T.Errorf("%s has problems: %+v", n.Name, problems)
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
