package jms

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// Destination is a topic or a queue, written as in STOMP.
type Destination string

// Topic names a topic. A consumer's may have wildcards: "*" for one dotted part and a final ">" for the rest.
func Topic(name string) Destination { return Destination("/topic/" + name) }

// Queue names a queue on this node or, as "jobs@ridge", on another by its name or ID.
func Queue(name string) Destination { return Destination("/queue/" + name) }

func (d Destination) isTopic() bool { return strings.HasPrefix(string(d), string(Topic(""))) }

// Message is what a program sends or receives. The fields from ID on are set on a received message, and ignored on a
// sent one: its [Producer] gives it a destination, a priority, a lifetime and persistence.
type Message struct {
	Body          []byte
	ContentType   string
	Type          string
	CorrelationID string
	ReplyTo       Destination
	Properties    map[string]Value

	// DedupID makes sends with the same ID and destination, even by another process, one message. If it is empty,
	// each Send has a new one.
	DedupID string

	ID          string
	Destination Destination
	Origin      string // the name of the node that sent it
	OriginID    string
	Timestamp   time.Time // by the origin's clock
	Expires     time.Time // by this computer's clock
	Priority    int
	Persistent  bool
	Redelivered bool
	// DeliveryCount is 1 the first time, and at least 2 if Redelivered is set.
	DeliveryCount int
	// OriginalDestination is where a message in the dead-letter queue was sent.
	OriginalDestination Destination

	consumer *Consumer
}

// Value is a property's value. Selectors see the type that it was made with.
type Value struct{ text, kind string }

// String is a string property.
func String(s string) Value { return Value{s, "string"} }

// Int is an integer property.
func Int(i int64) Value { return Value{strconv.FormatInt(i, 10), "long"} }

// Float is a floating-point property.
func Float(f float64) Value { return Value{strconv.FormatFloat(f, 'g', -1, 64), "double"} }

// Bool is a boolean property.
func Bool(b bool) Value { return Value{strconv.FormatBool(b), "boolean"} }

// Untyped is a property as plain STOMP clients send it: a number or a boolean where a selector uses it as one.
func Untyped(text string) Value { return Value{text: text} }

// Type is the JMS name of the value's type, such as "long", or "" if it is untyped.
func (v Value) Type() string { return v.kind }

// String returns any value as text.
func (v Value) String() string { return v.text }

// Int reads the value as an integer.
func (v Value) Int() (int64, error) { return strconv.ParseInt(v.text, 10, 64) }

// Float reads the value as a number.
func (v Value) Float() (float64, error) { return strconv.ParseFloat(v.text, 64) }

// Bool reads the value as a boolean.
func (v Value) Bool() (bool, error) { return strconv.ParseBool(v.text) }

var fieldHeaders = []string{stomp.ContentType, stomp.Type, stomp.CorrelationID, stomp.ReplyTo, stomp.PropertyTypes}

func isProperty(header string) bool {
	return !stomp.IsFraming(header) && !slices.Contains(fieldHeaders, header)
}

// addProperties appends the properties and their types to a SEND frame.
func (m *Message) addProperties(f *stomp.Frame) error {
	var types []string
	for _, name := range slices.Sorted(maps.Keys(m.Properties)) {
		if name == "" || !isProperty(name) {
			return refusal.New(refusal.Invalid,
				"%q is empty or is one of a message's own headers; give the property another name", name)
		}
		value := m.Properties[name]
		f.Add(name, value.text)
		if value.kind == "" {
			continue
		}
		if strings.ContainsAny(name, ",=") || name != strings.TrimSpace(name) {
			return refusal.New(refusal.Invalid,
				"%q cannot name a typed property, since it holds , or = or has a space at one end; rename it", name)
		}
		types = append(types, name+"="+value.kind)
	}
	if len(types) > 0 {
		f.Add(stomp.PropertyTypes, strings.Join(types, ","))
	}
	return nil
}

func decodeMessage(f stomp.Frame, body []byte) *Message {
	m := &Message{
		Body:          body,
		ContentType:   f.Get(stomp.ContentType),
		Type:          f.Get(stomp.Type),
		CorrelationID: f.Get(stomp.CorrelationID),
		ReplyTo:       Destination(f.Get(stomp.ReplyTo)),
		ID:            f.Get(stomp.MessageID),
		Destination:   Destination(f.Get("destination")),
		Origin:        cmp.Or(f.Get(stomp.Origin), f.Get(stomp.OriginID)),
		OriginID:      f.Get(stomp.OriginID),
		Timestamp:     decodeTime(f.Get(stomp.Timestamp)),
		Expires:       decodeTime(f.Get(stomp.Expires)),
		Persistent:    f.Get(stomp.Persistent) != "false",
		Redelivered:   f.Get(stomp.Redelivered) == "true",
	}
	m.Priority, _ = strconv.Atoi(f.Get(stomp.Priority))
	m.DeliveryCount, _ = strconv.Atoi(f.Get(stomp.DeliveryCount))
	m.OriginalDestination = Destination(f.Get(stomp.OriginalDestination))
	for _, h := range slices.Backward(f.Headers) {
		if isProperty(h.Name) {
			if m.Properties == nil {
				m.Properties = map[string]Value{}
			}
			m.Properties[h.Name] = Untyped(h.Value)
		}
	}
	for declaration := range strings.SplitSeq(f.Get(stomp.PropertyTypes), ",") {
		name, kind, _ := strings.Cut(declaration, "=")
		name = strings.TrimSpace(name)
		if value, ok := m.Properties[name]; ok {
			m.Properties[name] = Value{value.text, strings.TrimSpace(kind)}
		}
	}
	return m
}

func decodeTime(milliseconds string) time.Time {
	if n, err := strconv.ParseInt(milliseconds, 10, 64); err == nil {
		return time.UnixMilli(n)
	}
	return time.Time{}
}
