package main

import (
	"bytes"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/spf13/pflag"

	"github.com/jims-mesh/jims/cmd/jims/internal/terminal"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/jms"
)

// printing is the flags that say how a message goes to standard output.
type printing struct{ asJSON, raw bool }

func (p *printing) addFlags(flags *pflag.FlagSet) {
	flags.BoolVar(&p.asJSON, "json", false, "print each message as a line of JSON")
	flags.BoolVar(&p.raw, "raw", false, "print bodies exactly, with no line end added to text")
}

func isText(body []byte) bool { return utf8.Valid(body) && bytes.IndexByte(body, 0) < 0 }

func (p *printing) print(a *app, m *jms.Message) error {
	output := m.Body
	onTerminal := terminal.Is(a.stdout)
	switch {
	case p.asJSON:
		return printJSON(a, jsonOf(m), "")
	case onTerminal && !isText(output):
		output = fmt.Appendf(nil, "[%s of binary data; save such messages with --output-dir]", units.Size(len(output)))
	case onTerminal:
		output = []byte(terminal.Text(string(output)))
	case p.raw || !isText(output):
		return a.print(output)
	}
	if !bytes.HasSuffix(output, []byte("\n")) {
		output = append(output, '\n')
	}
	return a.print(output)
}

// messageJSON has body for text, and body_base64 for anything else.
type messageJSON struct {
	MessageID     string            `json:"message_id"`
	Destination   jms.Destination   `json:"destination"`
	Origin        string            `json:"origin"`
	OriginID      string            `json:"origin_id"`
	Timestamp     time.Time         `json:"timestamp"`
	Expires       time.Time         `json:"expires"`
	Priority      int               `json:"priority"`
	Persistent    bool              `json:"persistent"`
	Redelivered   bool              `json:"redelivered"`
	Type          string            `json:"type,omitempty"`
	ContentType   string            `json:"content_type,omitempty"`
	CorrelationID string            `json:"correlation_id,omitempty"`
	ReplyTo       jms.Destination   `json:"reply_to,omitempty"`
	Properties    map[string]string `json:"properties"`
	Body          *string           `json:"body,omitempty"`
	BodyBase64    []byte            `json:"body_base64,omitempty"`
}

func jsonOf(m *jms.Message) messageJSON {
	j := messageJSON{
		MessageID:     m.ID,
		Destination:   m.Destination,
		Origin:        m.Origin,
		OriginID:      m.OriginID,
		Timestamp:     printable(m.Timestamp),
		Expires:       printable(m.Expires),
		Priority:      m.Priority,
		Persistent:    m.Persistent,
		Redelivered:   m.Redelivered,
		Type:          m.Type,
		ContentType:   m.ContentType,
		CorrelationID: m.CorrelationID,
		ReplyTo:       m.ReplyTo,
		Properties:    map[string]string{},
	}
	for name, value := range m.Properties {
		j.Properties[name] = value.String()
	}
	if isText(m.Body) {
		j.Body = new(string(m.Body))
	} else {
		j.BodyBase64 = m.Body
	}
	return j
}

// printable replaces a date that RFC 3339 cannot write, as another node's wild clock may give.
func printable(t time.Time) time.Time {
	t = t.UTC()
	if t.Year() < 0 || t.Year() > 9999 {
		return time.Time{}
	}
	return t
}
