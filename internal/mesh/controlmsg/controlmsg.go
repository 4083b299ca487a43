// Package controlmsg has what the makers of receipts, refusals and announcements share.
package controlmsg

import (
	"fmt"
	"time"

	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// Grace lets a receipt or a refusal outlive its messages, so that their origin can still learn what became of them.
const Grace = time.Minute

// Publisher numbers, signs and stores control messages. It returns how many, which is fewer if the disk refuses.
type Publisher func(messages ...*message.Message) int

// New returns a control message for a Publisher. It replaces the earlier ones of its kind and name.
func New(kind message.Kind, name string, life time.Duration, body []byte) *message.Message {
	ttl := min(max(life, 0)+time.Millisecond, message.MaxTTL)
	return &message.Message{
		Header:   message.Header{Kind: kind, Name: name, TTL: uint64(ttl.Milliseconds())},
		Envelope: message.Envelope{Body: body},
	}
}

// Run is one epoch of one node.
type Run struct {
	Node  identity.ID
	Epoch identity.Epoch
}

// RunOf returns the run in which a stream's messages were published.
func RunOf(route *message.Route) Run { return Run{Node: route.Origin, Epoch: route.Epoch} }

// Name tells the control messages about one run from those about others.
func (r Run) Name() string { return fmt.Sprintf("%x.%x", r.Node.Key(), uint64(r.Epoch)) }
