package channel

import (
	"fmt"
	"testing"
	"time"

	"github.com/jims-mesh/jims/test/harness"
)

// TwoHolders is two nodes that hold the same messages, and are out of each other's range. The link between a
// visitor and one of them is clean, and that to the other loses a fifth of its frames.
type TwoHolders struct {
	field        *harness.Field
	clean, lossy *harness.Node
	count        int
	visitors     int
}

// NewTwoHolders gives both holders the bodies from an origin that then leaves, so that neither is to be preferred.
func NewTwoHolders(t testing.TB, bodies [][]byte) *TwoHolders {
	f := harness.NewField(t)
	h := &TwoHolders{field: f, clean: start(f, "clean"), lossy: start(f, "lossy"), count: len(bodies)}
	origin := start(f, "origin")
	origin.Publish(topic, bodies)
	for _, holder := range []*harness.Node{h.clean, h.lossy} {
		inbox := holder.Subscribe(topic)
		f.Join(origin, holder)
		inbox.Await(len(bodies))
	}
	f.FallsQuiet(harness.Patience)
	origin.Kill()
	h.clean.Limit(Wifi)
	h.lossy.Limit(Wifi)
	return h
}

// VisitBoth brings a new subscriber into range of both holders at once.
func (h *TwoHolders) VisitBoth(limit time.Duration) Arrival {
	return h.timeVisit(h.newVisitor(), limit, h.clean, h.lossy)
}

// VisitLossyFirst is the unlucky case of VisitBoth: the subscriber has asked the lossy holder for messages by the time
// that it hears the clean one. The time is counted from then.
func (h *TwoHolders) VisitLossyFirst(limit time.Duration) Arrival {
	v := h.newVisitor()
	h.field.Visit(v.Node, h.lossy)
	arrival(v.inbox, 1, time.Now(), limit)
	return h.timeVisit(v, limit, h.clean, h.lossy)
}

// VisitClean brings a new subscriber into range of the clean holder alone.
func (h *TwoHolders) VisitClean(limit time.Duration) Arrival {
	return h.timeVisit(h.newVisitor(), limit, h.clean)
}

type visitor struct {
	*harness.Node
	inbox *harness.Inbox
}

func (h *TwoHolders) newVisitor() visitor {
	const lossPercent = 20
	h.visitors++
	n := start(h.field, fmt.Sprint("visitor", h.visitors))
	n.Limit(Wifi)
	h.field.LoseBetween(n, h.lossy, lossPercent)
	return visitor{n, n.Subscribe(topic)}
}

func (h *TwoHolders) timeVisit(v visitor, limit time.Duration, holders ...*harness.Node) Arrival {
	h.field.Visit(v.Node, holders...)
	arrived := arrival(v.inbox, h.count, time.Now(), limit)
	// What a holder still sends to this visitor would delay the next.
	h.field.FallsQuiet(5 * time.Second)
	v.Kill()
	h.field.Leave(v.Node, holders...)
	return arrived
}
