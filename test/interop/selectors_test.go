//go:build interop

package interop

import (
	"fmt"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/internal/protocol/stomp/stomptest"
	"github.com/jims-mesh/jims/test/activemq"
)

const (
	generatedSelectors = 600
	sampleMessages     = 24
)

type generator struct{ *rand.Rand }

func (g generator) oneOf(choices ...string) string { return choices[g.IntN(len(choices))] }

// sample returns a message's headers. Any property may be absent, which is what makes the logic three-valued.
func (g generator) sample() []string {
	return []string{
		"priority", strconv.Itoa(g.IntN(10)), "persistent", g.oneOf("true", "false"),
		"type", g.oneOf("alarm", "reading", ""), "correlation-id", g.oneOf("c1", "c2", ""),
		"depth", g.oneOf("-3", "0", "2", "7", "12", "100", ""), "ratio", g.oneOf("0.5", "2.0", "-1.25", "1e2", ""),
		"site", g.oneOf("north", "North", "no_th", "50%", "it's", "süd", ""), "ok", g.oneOf("true", "false", ""),
	}
}

func (g generator) condition(depth int) string {
	if depth == 0 {
		return g.test()
	}
	switch g.IntN(5) {
	case 0:
		return "NOT (" + g.condition(depth-1) + ")"
	case 1:
		return "(" + g.condition(depth-1) + ")"
	}
	return g.condition(depth-1) + g.oneOf(" AND ", " OR ", " and ", " or ") + g.condition(g.IntN(depth))
}

func (g generator) test() string {
	text := func() string {
		return g.oneOf("'north'", "'North'", "'it''s'", "'süd'", "'alarm'", "'c1'", "'PERSISTENT'", "''")
	}
	name := g.oneOf("site", "site", "JMSType", "JMSCorrelationID", "JMSDeliveryMode", "absent")
	order, not := g.oneOf(" = ", " < ", " <= ", " > ", " >= "), g.oneOf(" ", " NOT ")
	switch g.IntN(10) {
	case 0:
		return "depth" + order + g.oneOf("-3", "0", "7", "10", "0x0C", "07", "100L")
	case 1:
		return "ratio" + order + g.oneOf("0.5", "2.", "-1.25", "1E2", ".75")
	case 2:
		// Only the left side may be null: see selectorDifferences.
		return g.sum(2, "depth", "ratio") + g.oneOf(order, " <> ") + g.sum(1)
	case 3:
		return name + " = " + text()
	case 4:
		return name + not + "IN (" + text() + ", " + text() + ")"
	case 5:
		pattern := g.oneOf("'n%'", "'%th'", "'no_th'", "'no!_th' ESCAPE '!'", "'%!%' ESCAPE '!'",
			"'s_d'", "'%'", "'c_'", "'.*'")
		return name + not + "LIKE " + pattern
	case 6:
		return g.oneOf(name, "depth", "ok") + " IS" + not + "NULL"
	case 7:
		subject := g.oneOf("depth", "JMSPriority")
		return subject + not + "BETWEEN " + g.oneOf("-3", "0", "2") + " AND " + g.oneOf("2", "7", "50")
	case 8:
		return g.oneOf("ok", "ok = TRUE", "ok = false")
	}
	return g.oneOf("depth <> 7", "site <> "+text(), "TRUE", "FALSE")
}

// sum is arithmetic over numbers and the given names.
func (g generator) sum(depth int, names ...string) string {
	if depth == 0 {
		return g.oneOf(append([]string{"JMSPriority", "-JMSPriority", "2", "3", "1.5"}, names...)...)
	}
	operand := func() string { return g.sum(depth-1, names...) }
	return g.oneOf(operand()+g.oneOf(" + ", " - ", " * ")+operand(), "("+operand()+") / 2.0", operand())
}

// publisher sends messages, each a body and then its headers, to a topic.
type publisher func(topic string, messages [][]string)

func overSTOMP(t *testing.T, address string, extraHeaders ...string) publisher {
	return func(topic string, messages [][]string) {
		c := stomptest.Connect(t, address)
		for _, m := range messages {
			c.Do("SEND", m[0], slices.Concat([]string{"destination", "/topic/" + topic}, m[1:], extraHeaders)...)
		}
	}
}

func overJMS(t *testing.T, broker *activemq.Broker) publisher {
	return func(topic string, messages [][]string) {
		var lines strings.Builder
		for _, m := range messages {
			lines.WriteString(strings.Join(m, "\t") + "\n")
		}
		command := exec.CommandContext(t.Context(),
			"java", "-cp", activemq.ClassPath, "Publish.java", "tcp://"+broker.OpenWire, topic)
		command.Stdin = strings.NewReader(lines.String())
		if output, err := command.CombinedOutput(); err != nil {
			t.Errorf("%v\n%s", err, output)
		}
	}
}

// selectAll returns, for each selector, a string with a 1 for each message that it selects.
func selectAll(
	t *testing.T, address, topic string, publish publisher, selectors []string, headers [][]string,
) []string {
	c := stomptest.Connect(t, address)
	defer c.Conn.Close()
	results := make([][]byte, len(selectors))
	open := len(selectors)
	for i, selector := range selectors {
		// Each subscription takes the last message, whatever its selector, and is then known to be complete.
		orLast := "last = 'yes' OR (" + selector + ")"
		c.Do("SUBSCRIBE", "", "id", strconv.Itoa(i), "destination", "/topic/"+topic, "selector", orLast)
		results[i] = []byte(strings.Repeat("0", len(headers)))
	}
	var messages [][]string
	for i := range headers {
		messages = append(messages, append([]string{strconv.Itoa(i)}, headers[i]...))
	}
	var publishing sync.WaitGroup // ActiveMQ holds a publisher back until its subscribers read
	defer publishing.Wait()
	publishing.Go(func() { publish(topic, append(messages, []string{"last", "last", "yes", "priority", "0"})) })
	for open > 0 {
		m := c.Message()
		subscription, _ := strconv.Atoi(m.Get("subscription"))
		if i, err := strconv.Atoi(m.Body); err == nil {
			results[subscription][i] = '1'
		} else {
			open--
		}
	}
	var texts []string
	for _, result := range results {
		texts = append(texts, string(result))
	}
	return texts
}

// compareGeneratedSelectors holds jimsd, with typed properties and with plain text, against ActiveMQ with typed ones.
func compareGeneratedSelectors(t *testing.T, ours string, theirs *activemq.Broker) {
	g := generator{rand.New(rand.NewPCG(1, 2))}
	var selectors []string
	for i := range generatedSelectors {
		selectors = append(selectors, g.condition(i%4))
	}
	var messages [][]string
	for range sampleMessages {
		messages = append(messages, g.sample())
	}
	want := selectAll(t, theirs.STOMP, "typed", overJMS(t, theirs), selectors, messages)
	const types = "depth=long,ratio=double,ok=boolean,site=string"
	got := selectAll(t, ours, "typed", overSTOMP(t, ours, stomp.PropertyTypes, types), selectors, messages)
	untyped := selectAll(t, ours, "untyped", overSTOMP(t, ours), selectors, messages)
	discerning := 0
	for i, selector := range selectors {
		if got[i] != want[i] || untyped[i] != want[i] {
			t.Errorf("%s\n   jimsd %s\n untyped %s\nActiveMQ %s", selector, got[i], untyped[i], want[i])
		}
		if strings.Contains(got[i], "0") && strings.Contains(got[i], "1") {
			discerning++
		}
	}
	t.Logf("%d of %d selectors take some messages and leave others", discerning, len(selectors))
	if discerning < len(selectors)/2 {
		t.Error("too few for the comparison to mean much")
	}
}

// selectorDifferences are where ActiveMQ departs from the specification or goes beyond it. Each is tried on one
// message sent by STOMP, and docs/stomp.md must quote each.
var (
	differenceSample    = []string{"kind", "y", "priority", "5", "content-type", "text/plain"}
	selectorDifferences = []struct{ selector, ours, theirs string }{
		{"NOT kind = 'x'", "selects", "fails"},
		{"JMSPriority / 2 = 2", "selects", "leaves"},
		{"JMSPriority % 2 = 1", "refuses", "selects"},
		{"kind + 'z' = 'yz'", "refuses", "selects"},
		{"kind <> absent", "leaves", "selects"},
		{"kind <> 1", "leaves", "selects"},
		{`"content-type" = 'text/plain'`, "selects", "refuses"},
	}
)

func trySelector(t *testing.T, address, topic, selector string) string {
	c := stomptest.Connect(t, address)
	orLast := "last = 'yes' OR (" + selector + ")"
	if c.Ask("SUBSCRIBE", "", "id", "1", "destination", topic, "selector", orLast).Command == stomp.Error {
		return "refuses"
	}
	if c.Ask("SEND", "sample", append([]string{"destination", topic}, differenceSample...)...).Command == stomp.Error {
		return "fails"
	}
	c.Do("SEND", "last", "destination", topic, "last", "yes")
	if len(c.Until("last")) == 0 {
		return "leaves"
	}
	return "selects"
}

func compareKnownDifferences(t *testing.T, ours, theirs string) {
	for i, d := range selectorDifferences {
		topic := fmt.Sprint("/topic/known", i)
		got := trySelector(t, ours, topic, d.selector)
		theirResult := trySelector(t, theirs, topic, d.selector)
		if got != d.ours || theirResult != d.theirs {
			t.Errorf("%s: jimsd %s and ActiveMQ %s; want %s and %s", d.selector, got, theirResult, d.ours, d.theirs)
		}
	}
}
