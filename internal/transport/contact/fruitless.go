package contact

import (
	"fmt"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
)

const (
	// A contact that is cut within briefCut has met another or a neighbour that was leaving, which is no fault.
	briefCut = 2 * time.Second
	// The user is told after fruitlessAfter longer ones in a row, or cutsAfter of any length, for fruitlessFor.
	fruitlessAfter, cutsAfter = 2, 8
	fruitlessFor              = 5 * time.Minute
)

func (n *neighbour) achievesNothing() bool {
	return n.fruitless >= fruitlessAfter || n.cuts >= cutsAfter
}

// noteGainLocked follows a contact that ended well, or got somewhere.
func (m *Manager) noteGainLocked(n *neighbour) {
	if n.achievesNothing() {
		m.options.Health.Clear(health.Fruitless) // if another neighbour is as bad, its next contact says so
	}
	n.cuts, n.fruitless = 0, 0
}

// noteCutLocked follows a contact that was cut with nothing gained.
func (m *Manager) noteCutLocked(n *neighbour, c *connection, err error) {
	n.cuts++
	if time.Since(c.started) >= briefCut {
		n.fruitless++
	}
	if !n.achievesNothing() || !n.isHeard(time.Now()) {
		return
	}
	cause := fmt.Sprintf("node %s is heard on %s, but the last %d contacts with it achieved nothing: %v",
		n.node.Short(), c.path.Via, n.cuts, err)
	const remedy = "move the nodes closer; on a link under 20 kbit/s raise beacon.interval to 10s; " +
		"if `ping -s 1300` does not cross the link, " +
		"upgrade both nodes and let UDP through, or lower the interface's MTU"
	m.options.Health.RaiseFor(fruitlessFor, health.Fruitless, cause, remedy)
}
