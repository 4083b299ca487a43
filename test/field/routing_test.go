//go:build field

package field

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// startMany starts nodes named after a prefix and their number, all at once.
func startMany(f *harness.Field, prefix string, count int, settings ...string) (nodes []*harness.Node) {
	for i := range count {
		n := f.NewNode(fmt.Sprint(prefix, i), settings...)
		n.Plug()
		nodes = append(nodes, n)
	}
	for _, n := range nodes {
		n.Launch()
	}
	for _, n := range nodes {
		n.AwaitReady()
	}
	return nodes
}

// jobsOn is a queue on a node, by its ID, which works before the node has been heard of.
func jobsOn(n *harness.Node) jms.Destination { return jms.Queue("jobs@" + n.Status().ID) }

func transfersTo(nodes ...*harness.Node) (total int) {
	for _, n := range nodes {
		total += int(n.Status().Traffic.MessagesReceived)
	}
	return total
}

func awaitNeighbours(count int, nodes ...*harness.Node) {
	for _, n := range nodes {
		what := fmt.Sprintf("%s to have %d neighbours", n.Name, count)
		harness.Eventually(n.T, what, func() bool { return n.Status().Neighbours == count })
	}
}

// This test has deadlines, so it does not share the machine with others.
func TestAConnectedPathDeliversAtOnce(t *testing.T) {
	const settling, crossing = 15 * time.Second, 5 * time.Second
	f := harness.NewField(t)
	chain := startMany(f, "n", 20)
	for i := range chain[1:] {
		f.Join(chain[i], chain[i+1])
	}
	cross := func(from *harness.Node, to jms.Destination, inbox *harness.Inbox) {
		before := inbox.Count()
		sent := time.Now()
		from.Publish(to, harness.Bodies(string(to), 1, 100))
		took := inbox.Await(before + 1)[before].At.Sub(sent)
		t.Logf("%s to %s took %v", from.Name, to, took)
		if took > crossing {
			t.Fail()
		}
	}
	jobs, news := chain[19].Subscribe(jms.Queue("jobs")), chain[19].Subscribe(jms.Topic("news"))
	rejoined := chain[9].Subscribe(jms.Queue("jobs"))
	time.Sleep(settling)
	cross(chain[0], jms.Queue("jobs@n19"), jobs)
	cross(chain[0], jms.Topic("news"), news)

	// The order becomes 10 to 19, then 0 to 9.
	f.Part(chain[9], chain[10])
	f.Join(chain[19], chain[0])
	time.Sleep(settling)
	cross(chain[10], jms.Queue("jobs@n9"), rejoined)

	behind := transfersTo(chain[10:]...)
	cross(chain[0], jms.Queue("jobs@n9"), rejoined)
	chain[0].AwaitHeld(1) // The receipt is back, leaving the topic message.
	if strays := transfersTo(chain[10:]...) - behind; strays > 0 {
		t.Errorf("%d copies went away from the destination", strays)
	}
}

func TestAFerryCarriesOnItsFirstTripAndReceiptsClearUp(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	west := startMany(f, "west", 15)
	east := startMany(f, "east", 15)
	ferry := f.Start("ferry")
	f.Join(west...)
	f.Join(east...)
	jobs, news := east[7].Subscribe(jms.Queue("jobs")), east[8].Subscribe(jms.Topic("news"))
	awaitNeighbours(14, slices.Concat(west, east)...)

	// The ferry meets neither the origin nor the destinations.
	letters, bulletins := harness.Bodies("letter", 10, 1000), harness.Bodies("bulletin", 5, 1000)
	west[3].Publish(jobsOn(east[7]), letters)
	west[4].Publish(jms.Topic("news"), bulletins)
	west[0].AwaitHeld(15)
	f.Visit(ferry, west[0])
	ferry.AwaitHeld(15)
	f.Leave(ferry, west[0])
	f.Visit(ferry, east[0])
	jobs.Expect(letters)
	news.Expect(bulletins)

	// Topic messages stay, for subscribers yet to come.
	ferry.AwaitHeld(len(bulletins))
	f.Leave(ferry, east[0])
	f.Visit(ferry, west[0])
	for _, n := range slices.Concat(west, east) {
		harness.Eventually(t, n.Name+" to drop the delivered letters", func() bool {
			return n.Held() <= len(bulletins)
		})
	}
}

func TestALateSubscriberGetsWhatIsStillAlive(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	publisher := f.Start("publisher")
	early := f.Start("early")
	relay := f.Start("relay")
	topic := jms.Topic("news")
	lasting := harness.Bodies("lasting", 20, 100)
	first := early.Subscribe(topic)
	f.Join(publisher, early)
	publisher.AwaitKnows("early")
	publisher.Publish(topic, lasting)
	first.Expect(lasting)
	publisher.Publish(topic, harness.Bodies("brief", 5, 100), ttl(time.Second))
	publisher.AwaitHeld(len(lasting))

	// Every known subscriber has them, so only word of a new one can set them moving again.
	late := f.Start("late")
	f.Join(publisher, relay)
	f.Join(relay, late)
	publisher.AwaitKnows("late")
	inbox := late.Subscribe(topic)
	inbox.Await(len(lasting))
	inbox.Expect(lasting, flush(publisher, topic))
}

func TestTheSociablePolicyChoosesTheNodeThatGetsAbout(t *testing.T) {
	t.Parallel()
	const policy = "routing.policy=sociable"
	f := harness.NewField(t)
	origin := f.Start("origin", policy)
	stationary := f.Start("stationary", policy)
	traveller := f.Start("traveller", policy)
	target := f.Start("target", policy)
	inbox := target.Subscribe(jms.Queue("jobs"))
	bodies := harness.Bodies("job", 10, 100)
	f.Join(origin, stationary)
	origin.Publish(jobsOn(target), bodies)

	for _, stranger := range startMany(f, "stranger", 5, policy) {
		f.Join(traveller, stranger)
		traveller.AwaitKnows(stranger.Name)
		f.Part(traveller, stranger)
	}
	harness.Eventually(t, "the traveller to become sociable", func() bool {
		return traveller.Status().Sociability.Sociable
	})
	f.Visit(traveller, origin, stationary)
	traveller.AwaitHeld(len(bodies))
	f.Leave(traveller, origin, stationary)
	f.Join(traveller, target)
	inbox.Expect(bodies)

	status := stationary.Status()
	if status.Sociability.Sociable || status.Traffic.MessagesReceived > 0 || status.Neighbours == 0 {
		t.Errorf("the stationary node: %+v", status)
	}
}
