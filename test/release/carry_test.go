//go:build release

package release

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// manyTopics is enough for a node to want to gather its receipts, which the origin must still understand.
const manyTopics = 200

func TestOldAndNewNodesCarryForEachOther(t *testing.T) {
	againstEachRelease(t, func(t *testing.T, old release) {
		daemons := map[string]string{"old": old.daemon(), "new": currentDaemon(t)}
		// Each names the origin, the carrier and the base.
		mixes := []string{"new-old-new", "old-new-old", "old-old-new", "old-new-new", "new-old-old", "new-new-old"}
		for _, mix := range mixes {
			t.Run(mix, func(t *testing.T) {
				t.Parallel()
				ages := strings.Split(mix, "-")
				f := harness.NewField(t)
				origin := startNode(f, "origin", daemons[ages[0]])
				carrier := startNode(f, "carrier", daemons[ages[1]])
				base := startNode(f, "base", daemons[ages[2]])
				carry(t, f, origin, carrier, base)
			})
		}
	})
}

// The new nodes air their messages and gather their receipts, neither of which the old ones understand.
func TestOldNodesTakePartInACrowd(t *testing.T) {
	againstEachRelease(t, func(t *testing.T, old release) {
		f := harness.NewField(t)
		topic := jms.Topic("live")
		var nodes []*harness.Node
		var inboxes []*harness.Inbox
		for i, daemon := range slices.Concat(slices.Repeat([]string{currentDaemon(t)}, 4), []string{old.daemon()}) {
			nodes = append(nodes, startNode(f, fmt.Sprint("n", i), daemon))
			inboxes = append(inboxes, nodes[i].Subscribe(topic))
		}
		f.Join(nodes...)
		for i, n := range nodes {
			for _, other := range slices.Concat(nodes[:i], nodes[i+1:]) {
				awaitInterest(n, other, "live")
			}
		}
		var bodies [][]byte
		ids := map[*harness.Node][]string{}
		for _, n := range nodes {
			own := harness.Bodies(n.Name, 5, 50)
			ids[n] = publishSingly(n, topic, own)
			bodies = append(bodies, own...)
		}
		for i, n := range nodes {
			inboxes[i].Expect(bodies)
			awaitDelivered(n, ids[n])
			expectNoProblems(n)
		}
	})
}

func TestAnOldNodeAnswersOneThatListsIt(t *testing.T) {
	againstEachRelease(t, func(t *testing.T, old release) {
		f := harness.NewField(t)
		listed, lister := startNode(f, "listed", old.daemon()), startNode(f, "lister", currentDaemon(t))
		lister.Stop()
		lister.Settings = append(lister.Settings, "neighbours="+listed.Address+":4747")
		lister.Start()
		listed.Wall(harness.Broadcasts)
		lister.Wall(harness.Broadcasts)
		f.Join(listed, lister)
		for from, to := range map[*harness.Node]*harness.Node{listed: lister, lister: listed} {
			bodies := harness.Bodies(from.Name, 3, 100)
			inbox := to.Subscribe(jms.Queue("post"))
			from.AwaitKnows(to.Name)
			from.Publish(jms.Queue("post@"+to.Name), bodies)
			inbox.Expect(bodies)
		}
	})
}

// carry takes every kind of message from an origin to a base that it never meets, and brings the receipts back.
func carry(t *testing.T, f *harness.Field, origin, carrier, base *harness.Node) {
	topicInbox := base.Subscribe(jms.Topic("sensor.>"))
	topicSessionInbox := base.Subscribe(jms.Topic("survey"))
	queueInbox := base.Subscribe(jms.Queue("jobs"))
	queueSessionInbox := base.Subscribe(jms.Queue("ledger"))
	f.Visit(carrier, origin, base)
	awaitInterest(origin, base, "sensor.>")
	awaitInterest(origin, base, "survey")
	f.Leave(carrier, origin, base)

	readings := harness.Bodies("reading", manyTopics, 100)
	photos := harness.Bodies("photo", 1, longBody)
	jobs := slices.Concat(harness.Bodies("job", 20, 100), harness.Bodies("map", 1, longBody))
	// These are sent one at a time, so that a new origin signs them again as they leave.
	singles := harness.Bodies("single", 40, 79)
	pages := harness.Bodies("page", 10, 1000)
	entries := harness.Bodies("entry", 10, 1000)
	ids := slices.Concat(
		publishOnePerTopic(origin, "sensor.", readings),
		origin.Publish(jms.Topic("sensor.camera"), photos),
		publishSingly(origin, jms.Topic("sensor.depth"), singles),
		origin.Publish(jms.Queue("jobs@base"), jobs),
		commit(origin, jms.Topic("survey"), pages),
		commit(origin, jms.Queue("ledger@base"), entries),
	)
	expectState(origin, controlapi.Queued, ids)

	f.Join(origin, carrier)
	carrier.AwaitHeld(len(ids))
	f.Part(origin, carrier)
	// The carrier must be able to store what it was given, and not only to pass it on from memory.
	carrier.Kill()
	carrier.Start()

	f.Join(carrier, base)
	topicInbox.Expect(readings, photos, singles)
	queueInbox.Expect(jobs)
	expectInOrder(t, topicSessionInbox, pages)
	expectInOrder(t, queueSessionInbox, entries)

	// The carrier stays in range of the base, since nothing shows when it has been given the last receipt.
	f.Join(origin, carrier)
	awaitDelivered(origin, ids)
	topicInbox.Expect(readings, photos, singles) // the origin's own copies have not come as well
	queueInbox.Expect(jobs)
	for _, n := range []*harness.Node{origin, carrier, base} {
		expectNoProblems(n)
	}
}

func publishSingly(n *harness.Node, to jms.Destination, bodies [][]byte) (ids []string) {
	n.T.Helper()
	for i := range bodies {
		ids = append(ids, n.Publish(to, bodies[i:i+1])...)
	}
	return ids
}

// publishOnePerTopic publishes each body to a topic of its own, and returns their IDs.
func publishOnePerTopic(n *harness.Node, prefix string, bodies [][]byte) (ids []string) {
	n.T.Helper()
	connection := n.Dial("")
	defer connection.Close()
	session := connection.Session(jms.AutoAck)
	for i, body := range bodies {
		topic := jms.Topic(fmt.Sprint(prefix, i))
		id, err := session.Producer(topic).Send(n.T.Context(), &jms.Message{Body: body})
		check(n.T, err)
		ids = append(ids, id)
	}
	return ids
}
