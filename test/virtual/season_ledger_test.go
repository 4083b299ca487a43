package virtual

import (
	"hash/crc32"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/mesh/outbox"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// promise is a message whose send was confirmed.
type promise struct {
	id          message.ID
	from        *node
	destination string
	checksum    uint32
	session     []*promise
	neverFits   bool

	// state is as its sender last saw it.
	state outbox.State
	// everExpired is set if the sender was, or may have been, told that it had expired. A late receipt corrects the
	// state.
	everExpired bool
	// rolledBack is set if its sender was told that its session had timed out at all who lacked it.
	rolledBack bool
	// lostWith is the node whose store held it, undelivered or unconsumed, when that was lost.
	lostWith *node
}

func (m *promise) concluded() bool {
	return m.state == outbox.Delivered || m.state == outbox.Expired || m.lostWith == m.from
}

// reader is a program on a node.
type reader struct {
	node    *node
	program *program
}

// consumption is a program's first taking of a message.
type consumption struct {
	checksum uint32
	// losses is how many stores its node had lost by then.
	losses int
}

// ledger is the season's oracle. It knows only what programs and people were told.
type ledger struct {
	t        *testing.T
	messages []*promise
	// open are those that are not yet concluded.
	open []*promise
	// shown is what a person has read on each node: for each problem, the sum of its counts.
	shown map[*node]map[health.Code]int

	mu       sync.Mutex
	consumed map[reader]map[message.ID]consumption
	losses   map[*node]int
}

func newLedger(t *testing.T) *ledger {
	return &ledger{
		t: t, shown: map[*node]map[health.Code]int{},
		consumed: map[reader]map[message.ID]consumption{}, losses: map[*node]int{},
	}
}

func checksum(body []byte) uint32 { return crc32.ChecksumIEEE(body) }

func (l *ledger) notePromised(promises []promise, session bool) {
	var members []*promise
	for _, m := range promises {
		members = append(members, &m)
	}
	for _, m := range members {
		if session {
			m.session = members
		}
	}
	l.messages = append(l.messages, members...)
	l.open = append(l.open, members...)
}

// noteConsumed fails the test on a repeat, unless the node has since lost the store that knew of the first.
func (l *ledger) noteConsumed(n *node, p *program, d *broker.Delivery, body []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	who := reader{n, p}
	if l.consumed[who] == nil {
		l.consumed[who] = map[message.ID]consumption{}
	}
	earlier, again := l.consumed[who][d.ID]
	if again && earlier.losses == l.losses[n] && !strings.HasPrefix(p.name, "watch") {
		l.t.Errorf("%s on %s got %s twice", p.name, n.name, d.ID)
	}
	l.consumed[who][d.ID] = consumption{checksum(body), l.losses[n]}
}

// follow asks the senders how their messages stand.
func (l *ledger) follow() {
	l.open = slices.DeleteFunc(l.open, func(m *promise) bool {
		if m.from.current == nil {
			return false
		}
		sent, err := m.from.current.core.Sent(m.id)
		if err != nil {
			l.t.Fatalf("%s has lost track of %s: %v", m.from.name, m.id, err)
		}
		m.state = sent.State
		deliveredLate := sent.State == outbox.Delivered && sent.Remaining == 0
		m.everExpired = sent.State == outbox.Expired || deliveredLate
		if sent.State == outbox.Expired && m.session != nil && !m.rolledBack {
			m.rolledBack = strings.Contains(m.from.reason(m.id), "timed out incomplete")
		}
		// A topic message is pending again if another subscriber turns up, so it stays open while it is held.
		return m.concluded() && sent.Remaining == 0
	})
}

// noteStoreLoss comes just before a node's store is lost.
func (l *ledger) noteStoreLoss(n *node) {
	for _, m := range l.messages {
		isOurs := m.from == n && slices.Contains(l.open, m)
		isForUs := strings.HasPrefix(m.destination, "/queue/") && strings.HasSuffix(m.destination, n.identity)
		if isOurs || (isForUs && holds(n, m.id)) {
			m.lostWith = n
		}
	}
	l.open = slices.DeleteFunc(l.open, func(m *promise) bool { return m.from == n })
	l.mu.Lock()
	defer l.mu.Unlock()
	l.losses[n]++
}

func holds(n *node, id message.ID) bool {
	trace, _ := n.current.core.Trace(id)
	return trace.Held
}

var firstNumber = regexp.MustCompile(`\b\d+\b`)

// readProblems is a person who runs `jims doctor` and then `jims acknowledge`.
func (l *ledger) readProblems(n *node) {
	if l.shown[n] == nil {
		l.shown[n] = map[health.Code]int{}
	}
	for _, problem := range n.current.core.Acknowledge(n.current.ctx, nil) {
		count, err := strconv.Atoi(firstNumber.FindString(problem.Cause))
		if err != nil {
			count = 1
		}
		l.shown[n][problem.Code] += count
	}
}

// audit accounts for every confirmed message.
func (l *ledger) audit(nodes []*node) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.auditConsumption()
	base := nodes[0]
	outcomes := map[string]int{}
	unheard := map[*node]int{}
	for _, m := range l.messages {
		outcome := l.outcomeOf(m, base)
		outcomes[outcome]++
		if outcome == readOnlyAtHome {
			unheard[m.from]++
		}
	}
	for n, count := range unheard {
		if shown := l.shown[n][health.SubscriberTooLate]; shown < count {
			l.t.Errorf("%d messages were read on %s and never reached the logger, and it reported %d",
				count, n.name, shown)
		}
	}
	if shown := l.shown[base][health.DeadLettersDropped]; outcomes[droppedLetter] > shown {
		l.t.Errorf("%d jobs have vanished from the base, which reported %d dead letters dropped",
			outcomes[droppedLetter], shown)
	}
	totals := map[health.Code]int{}
	for _, n := range nodes {
		l.auditReports(n)
		for code, count := range l.shown[n] {
			totals[code] += count
		}
	}
	l.t.Logf("%d messages: %v; people were shown %v", len(l.messages), outcomes, totals)
	if outcomes[consumedOnce] < len(l.messages)/4 {
		l.t.Error("so few messages were consumed that the season shows little")
	}
}

const (
	consumedOnce   = "consumed"
	droppedLetter  = "dropped as a dead letter"
	readOnlyAtHome = "read only on its sensor"
)

func (l *ledger) outcomeOf(m *promise, base *node) string {
	meantFor := logger
	if strings.HasPrefix(m.destination, "/queue/") {
		meantFor = worker
	}
	readAtHome := false
	for who, consumed := range l.consumed {
		_, has := consumed[m.id]
		if has && who.node == base && who.program.name == meantFor {
			return consumedOnce
		}
		if has && who.node == m.from {
			readAtHome = true
		}
	}
	switch {
	case m.lostWith != nil:
		if l.shown[m.lostWith][health.StoreLost] == 0 {
			l.t.Errorf("%s went with the store of %s, which reported no such loss", m.id, m.lostWith.name)
		}
		return "lost with a store"
	case m.rolledBack:
		return "rolled back"
	case m.state == outbox.Expired:
		return "expired"
	case m.state != outbox.Delivered && holds(m.from, m.id), meantFor == worker && holds(base, m.id):
		return "still held"
	case meantFor == worker:
		return droppedLetter
	case readAtHome && l.losses[m.from] > 0:
		return readOnlyAtHome // a sensor that has lost its store has forgotten the base
	}
	l.t.Errorf("%s to %s is %s to its sender, but the logger never got it", m.id, m.destination, m.state)
	return "unexplained"
}

// auditReports holds a node's reports against what became of its messages.
func (l *ledger) auditReports(n *node) {
	expired, perhapsExpired := 0, 0
	rolledBack := map[*promise]bool{} // by the session's first member
	for _, m := range l.messages {
		if m.from == n && m.rolledBack {
			rolledBack[m.session[0]] = true
		} else if m.from == n && m.state == outbox.Expired {
			expired++
		}
		if m.from == n && m.everExpired {
			perhapsExpired++
		}
	}
	if shown := l.shown[n][health.ExpiredUndelivered]; shown < expired || shown > perhapsExpired {
		l.t.Errorf("%s reported %d messages as expired, where from %d to %d did",
			n.name, shown, expired, perhapsExpired)
	}
	if shown := l.shown[n][health.SessionTimedOut]; shown < len(rolledBack) {
		l.t.Errorf("%s reported %d sessions as timed out, where %d of its own did", n.name, shown, len(rolledBack))
	}
	for _, code := range []health.Code{health.StoreDamaged, health.Unopenable} {
		if l.shown[n][code] > 0 {
			l.t.Errorf("%s reported %s, but its card had only passing faults", n.name, code)
		}
	}
	if l.losses[n] == 0 && l.shown[n][health.StoreLost]+l.shown[n][health.ClonedIdentity] > 0 {
		l.t.Errorf("%s reported a lost or copied store, and has had none", n.name)
	}
}

// auditConsumption checks that programs got only what was confirmed, unchanged, and sessions whole.
func (l *ledger) auditConsumption() {
	byID := map[message.ID]*promise{}
	for _, m := range l.messages {
		byID[m.id] = m
	}
	for who, consumed := range l.consumed {
		for id, got := range consumed {
			m := byID[id]
			if m == nil || m.checksum != got.checksum {
				l.t.Errorf("%s on %s got %s, which was refused or is not as it was sent",
					who.program.name, who.node.name, id)
			} else if who.program.durable {
				l.auditSession(who, m)
			}
		}
	}
}

func (l *ledger) auditSession(who reader, m *promise) {
	pattern := strings.TrimPrefix(who.program.source, "/topic/")
	for _, member := range m.session {
		_, has := l.consumed[who][member.id]
		if !has && topic.Match(pattern, strings.TrimPrefix(member.destination, "/topic/")) {
			l.t.Errorf("%s on %s got %s without %s of its session", who.program.name, who.node.name, m.id, member.id)
		}
	}
}
