package sim

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/jims-mesh/jims/internal/base/textfile"
)

const maxLine = 4096

// usage gives the form of each kind of line. CONN and C are the external events
// of The ONE simulator.
func usage(kind string) string {
	switch kind {
	case "CONN":
		return "TIME CONN NODE NODE up|down"
	case "C":
		return "TIME C ID FROM TO BYTES"
	case "SUB":
		return "TIME SUB NODE TOPIC"
	case "PUB":
		return "TIME PUB ID FROM TOPIC BYTES"
	}
	return ""
}

// Reader builds a scenario from trace files. Its zero value is ready for use.
type Reader struct {
	scenario Scenario
	nodes    map[string]int32
}

// Read adds the events of one file, whose name is used in errors. They may be of
// any kind and in any order; blank lines and comments after # are skipped.
func (r *Reader) Read(name string, file io.Reader) error {
	lines := textfile.NewScanner(file, maxLine)
	for lines.Scan() {
		fields := strings.Fields(norm.NFC.String(lines.Text()))
		if i := slices.IndexFunc(fields, func(f string) bool { return f[0] == '#' }); i >= 0 {
			fields = fields[:i]
		}
		if len(fields) == 0 {
			continue
		}
		if err := r.add(fields); err != nil {
			return fmt.Errorf("%s, line %d: %w", name, lines.Line(), err)
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

// Scenario returns what has been read.
func (r *Reader) Scenario() *Scenario {
	s := &r.scenario
	s.Nodes = len(r.nodes)
	slices.SortStableFunc(s.Contacts, func(a, b Contact) int { return cmp.Compare(a.At, b.At) })
	slices.SortStableFunc(s.Messages, func(a, b Message) int { return cmp.Compare(a.At, b.At) })
	slices.SortStableFunc(s.Subscriptions, func(a, b Subscription) int { return cmp.Compare(a.At, b.At) })
	return s
}

func (r *Reader) add(fields []string) error {
	var kind string
	if len(fields) > 1 {
		kind = strings.ToUpper(fields[1])
	}
	form := usage(kind)
	if form == "" {
		const remedy = "write a time in seconds, then CONN, C, SUB or PUB, separated by spaces"
		return fmt.Errorf("%.60q is not an event; %s", strings.Join(fields, " "), remedy)
	}
	// The ONE allows one more field: a contact's interface, or the size of a reply.
	extra := len(fields) - len(strings.Fields(form))
	if extra != 0 && (extra != 1 || kind[0] != 'C') {
		return fmt.Errorf("there are %d fields; write %s", len(fields), form)
	}
	seconds, err := strconv.ParseFloat(fields[0], 64)
	if err != nil || !(seconds >= 0 && seconds <= MaxTime.Seconds()) {
		return fmt.Errorf("the time %.40q is not a number of seconds from 0 to %.0f; count from the start of the trace",
			fields[0], MaxTime.Seconds())
	}
	at, s := time.Duration(math.Round(seconds*1e6))*time.Microsecond, &r.scenario
	switch kind {
	case "CONN":
		err = r.addContact(at, fields[2], fields[3], fields[4])
	case "SUB":
		s.Subscriptions = append(s.Subscriptions, Subscription{At: at, Node: r.node(fields[2]), Topic: fields[3]})
	case "C":
		err = r.addMessage(Message{At: at, From: r.node(fields[3]), To: r.node(fields[4])}, fields[5])
	case "PUB":
		err = r.addMessage(Message{At: at, From: r.node(fields[3]), Topic: fields[4]}, fields[5])
	}
	if len(r.nodes) > MaxNodes || len(s.Messages)+len(s.Subscriptions) > MaxMessages || len(s.Contacts) > MaxContacts {
		return errTooLarge()
	}
	return err
}

func errTooLarge() error {
	return fmt.Errorf("the scenario is too large: "+
		"the limits are %d nodes, %d messages and subscriptions, and %d contact events",
		MaxNodes, MaxMessages, MaxContacts)
}

func (r *Reader) addContact(at time.Duration, a, b, state string) error {
	c := Contact{At: at, A: r.node(a), B: r.node(b), Up: strings.EqualFold(state, "up")}
	if !c.Up && !strings.EqualFold(state, "down") {
		return fmt.Errorf("a contact is up or down, not %.40q", state)
	}
	if c.A == c.B {
		return errors.New("a contact needs two different nodes")
	}
	r.scenario.Contacts = append(r.scenario.Contacts, c)
	return nil
}

func (r *Reader) addMessage(m Message, size string) (err error) {
	m.Size, err = strconv.ParseInt(size, 10, 64)
	if err != nil || m.Size < 0 || m.Size > MaxSize {
		return fmt.Errorf("the size %.40q is not a whole number of bytes from 0 to %d", size, MaxSize)
	}
	r.scenario.Messages = append(r.scenario.Messages, m)
	return nil
}

func (r *Reader) node(name string) int32 {
	index, ok := r.nodes[name]
	if !ok {
		if r.nodes == nil {
			r.nodes = make(map[string]int32)
		}
		index = int32(len(r.nodes))
		r.nodes[strings.Clone(name)] = index
	}
	return index
}

// Write writes the scenario as one trace file.
func (s *Scenario) Write(file io.Writer) error {
	w := bufio.NewWriter(file) // It keeps the first error for Flush.
	for _, sub := range s.Subscriptions {
		fmt.Fprintf(w, "%s SUB %d %s\n", seconds(sub.At), sub.Node, sub.Topic)
	}
	for i, m := range s.Messages {
		if m.Topic == "" {
			fmt.Fprintf(w, "%s C M%d %d %d %d\n", seconds(m.At), i+1, m.From, m.To, m.Size)
		} else {
			fmt.Fprintf(w, "%s PUB P%d %d %s %d\n", seconds(m.At), i+1, m.From, m.Topic, m.Size)
		}
	}
	for _, c := range s.Contacts {
		state := "down"
		if c.Up {
			state = "up"
		}
		fmt.Fprintf(w, "%s CONN %d %d %s\n", seconds(c.At), c.A, c.B, state)
	}
	return w.Flush()
}

func seconds(d time.Duration) string { return strconv.FormatFloat(d.Seconds(), 'f', -1, 64) }
