package stompd

import (
	"cmp"
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/selector"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

const (
	defaultPriority = 4
	tempQueuePrefix = "/temp-queue/"
)

func (c *connection) readFrames(ahead *readAhead) {
	for {
		s, err := c.readStep()
		if err != nil {
			c.lost = c.life.Err() == nil && !errors.Is(err, stomp.ErrMalformed) && !errors.Is(err, stomp.ErrTooLarge)
			s = step{farewell: new(c.readFailure(s.Get("receipt"), err))}
		}
		if !ahead.push(s) || err != nil || s.Command == stomp.Disconnect {
			return
		}
	}
}

func (c *connection) readStep() (s step, err error) {
	c.patience = missedBeats * c.heartBeat.Hear
	if c.patience == 0 {
		_ = c.conn.SetReadDeadline(time.Time{})
	}
	if s.Frame, err = c.reader.Next(); err != nil {
		return s, err
	}
	// A long body takes room on the disk as it comes, so it may not stall for ever.
	c.patience = max(c.patience, bodyTimeout)
	if s.Command == stomp.Send {
		s.send, s.refused = c.prepare(s.Frame)
	}
	_, err = io.Copy(io.Discard, c.reader)
	return s, err
}

func (c *connection) prepare(f stomp.Frame) (*broker.Send, error) {
	h := headers{Frame: f}
	out := broker.Outgoing{
		Destination: c.resolveTemporary(h.required("destination")),
		Persistent:  h.boolean(true, stomp.Persistent),
		Priority:    uint8(h.number(defaultPriority, message.MaxPriority, stomp.Priority)),
		TTL:         h.milliseconds(stomp.TTL),
		DedupID:     f.Get(stomp.DedupID),
		Transacted:  f.Get("transaction") != "",
	}
	expired := false
	expires := h.number(0, math.MaxInt64, stomp.Expires)
	if expires != 0 && out.TTL == 0 {
		latest := time.Now().Add(message.MaxTTL).UnixMilli()
		out.TTL = time.Until(time.UnixMilli(min(expires, latest)))
		expired = out.TTL <= 0
	}
	for _, header := range f.Headers {
		repeated := slices.ContainsFunc(out.Properties, func(p message.Property) bool { return p.Name == header.Name })
		if header.Name == stomp.ReplyTo {
			header.Value = c.resolveTemporary(header.Value)
		}
		if !repeated && !stomp.IsFraming(header.Name) {
			out.Properties = append(out.Properties, message.Property(header))
		}
	}
	if err := cmp.Or(h.fault, checkPropertyTypes(f)); err != nil || expired {
		return nil, err
	}
	return c.client.Prepare(out, c.reader)
}

func checkPropertyTypes(f stomp.Frame) error {
	for declaration := range strings.SplitSeq(f.Get(stomp.PropertyTypes), ",") {
		name, typeName, _ := strings.Cut(declaration, "=")
		if text, present := f.Lookup(strings.TrimSpace(name)); present {
			if _, err := selector.Typed(text, strings.TrimSpace(typeName)); err != nil {
				return invalid("property %.80s: %.300v", name, err)
			}
		}
	}
	return nil
}

// resolveTemporary gives one of ActiveMQ's temporary queues a name that no other connection uses.
func (c *connection) resolveTemporary(destination string) string {
	if name, ok := strings.CutPrefix(destination, tempQueuePrefix); ok {
		return "/queue/" + broker.ReservedPrefix + "temp." + c.tag + "." + name
	}
	return destination
}
