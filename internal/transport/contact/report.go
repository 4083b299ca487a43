package contact

import (
	"time"

	"github.com/jims-mesh/jims/internal/message/identity"
)

// Totals count what contacts have moved. Bytes include the handshake; messages are topic and queue messages.
type Totals struct {
	Contacts                       int
	MessagesSent, MessagesReceived int
	BytesSent, BytesReceived       int64
}

// AnyMessages reports whether a message went either way.
func (t Totals) AnyMessages() bool { return t.MessagesSent+t.MessagesReceived > 0 }

func (t *Totals) add(more Totals) {
	t.Contacts += more.Contacts
	t.MessagesSent += more.MessagesSent
	t.MessagesReceived += more.MessagesReceived
	t.BytesSent += more.BytesSent
	t.BytesReceived += more.BytesReceived
}

// Neighbour is a node that is in range or connected.
type Neighbour struct {
	Node      identity.ID
	Paths     []Path
	Connected bool
	// Silent is the time since it was last heard.
	Silent time.Duration
	// Failure is why the last dial failed, if it did.
	Failure error
	Totals  Totals
}

// Neighbours lists the nodes in range, and returns the totals since the start. The bytes of an open contact count
// as they move, and its messages when it closes.
func (m *Manager) Neighbours() (list []Neighbour, totals Totals) {
	m.mu.Lock()
	defer m.mu.Unlock()
	totals = m.totals
	for _, n := range m.neighbours {
		report := Neighbour{Node: n.node, Connected: n.current != nil, Failure: n.lastError, Totals: n.totals}
		heard := n.met
		for _, p := range n.paths {
			report.Paths = append(report.Paths, p.Path)
			heard = latest(heard, p.heard)
		}
		report.Silent = time.Since(heard)
		if n.current != nil {
			open := Totals{Contacts: 1}
			open.BytesSent, open.BytesReceived = n.current.Bytes()
			report.Totals.add(open)
			totals.add(open)
			report.Silent = min(report.Silent, n.current.Silence())
			if len(report.Paths) == 0 {
				report.Paths = []Path{n.current.path}
			}
		}
		list = append(list, report)
	}
	return list, totals
}
