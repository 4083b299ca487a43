package channel

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/jims-mesh/jims/test/harness"
)

const (
	// CrowdBodySize is the length of what each node in a crowd publishes.
	CrowdBodySize = 50
	// crowdPeriod is how often it does so.
	crowdPeriod = 5 * time.Second
	// crowdWarmUp is how long the nodes publish before anything is measured. Receipts that are owed when the measuring
	// ends are then made up for by those that were owed when it began.
	crowdWarmUp = 2 * crowdPeriod
)

// Crowd is nodes that are all in range of each other, and all publish and subscribe to one topic.
type Crowd struct {
	Nodes int
	// Shared puts every frame through one queue at the rate of SharedWifi.
	Shared      bool
	LossPercent int
	// Length is how long is measured.
	Length time.Duration
	// Grace is how long after that the last deliveries are waited for.
	Grace time.Duration
}

// CrowdFigures is what a crowd did. A delivery is to a node other than the origin.
type CrowdFigures struct {
	// Sent and Deliveries are counted during the time that is measured.
	Sent       harness.Traffic
	Deliveries int
	// Waits has a time for each delivery that was due. One that never came counts for as long as it was waited for.
	Waits []time.Duration
	// Missing counts those that never came.
	Missing int
}

// BytesPerDelivery divides all that the nodes sent among the deliveries.
func (c CrowdFigures) BytesPerDelivery() float64 {
	return float64(c.Sent.Bytes()) / float64(max(1, c.Deliveries))
}

// member is a node in a crowd.
type member struct {
	*harness.Node
	inbox     *harness.Inbox
	published map[string]time.Time // by body
}

// Run lets the nodes learn of each other on a perfect channel, and then has them publish on the crowd's.
func (c Crowd) Run(t testing.TB) CrowdFigures {
	f := harness.NewField(t)
	members := c.gather(f)
	rounds := int((crowdWarmUp + c.Length) / crowdPeriod)
	began := time.Now()
	var publishers sync.WaitGroup
	defer publishers.Wait()
	for i, m := range members {
		phase := crowdPeriod * time.Duration(i) / time.Duration(c.Nodes)
		publish := sensor(m.Node, topic)
		publishers.Go(func() {
			for round, body := range harness.Bodies(m.Name, rounds, CrowdBodySize) {
				time.Sleep(time.Until(began.Add(phase + time.Duration(round)*crowdPeriod)))
				m.published[string(body)] = time.Now()
				publish(body)
			}
		})
	}

	time.Sleep(time.Until(began.Add(crowdWarmUp)))
	before, from := f.Sent(), time.Now()
	time.Sleep(time.Until(began.Add(crowdWarmUp + c.Length)))
	publishers.Wait()
	figures := CrowdFigures{Sent: f.Sent().Since(before)}
	until := time.Now()
	for _, m := range members {
		arrival(m.inbox, rounds*c.Nodes, until, c.Grace)
	}
	for _, m := range members {
		figures.add(m, members, from, until)
	}
	return figures
}

func (c Crowd) gather(f *harness.Field) []member {
	nodes := make([]*harness.Node, c.Nodes)
	members := make([]member, c.Nodes)
	for i := range nodes {
		nodes[i] = start(f, fmt.Sprint("n", i))
		members[i] = member{nodes[i], nodes[i].Subscribe(topic), map[string]time.Time{}}
	}
	f.Join(nodes...)
	deadline := time.Now().Add(harness.Patience)
	for _, n := range nodes {
		waitUntil(deadline, func() bool { return n.Status().KnownNodes >= c.Nodes-1 })
	}
	f.FallsQuiet(20 * time.Second)
	if c.Shared {
		f.Share(SharedWifi, nodes...)
	}
	if c.LossPercent > 0 {
		f.Lose(c.LossPercent)
	}
	return members
}

// add counts one subscriber's deliveries from the others, for the time that is measured.
func (c *CrowdFigures) add(subscriber member, members []member, from, until time.Time) {
	delivered := map[string]time.Time{}
	for _, m := range subscriber.inbox.Received() {
		delivered[string(m.Body)] = m.At
	}
	for _, origin := range members {
		if origin.Node == subscriber.Node {
			continue
		}
		for body, published := range origin.published {
			at, came := delivered[body]
			if came && at.After(from) && at.Before(until) {
				c.Deliveries++
			}
			if published.Before(from) {
				continue
			}
			if !came {
				at = time.Now()
				c.Missing++
			}
			c.Waits = append(c.Waits, at.Sub(published))
		}
	}
}
