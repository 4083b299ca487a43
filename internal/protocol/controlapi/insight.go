package controlapi

import (
	"context"
	"net/http"

	"github.com/jims-mesh/jims/internal/base/health"
)

// Event is one line of GET /v1/events, and one element of GET /v1/contacts.
type Event struct {
	Number uint64  `json:"number"`
	Age    Seconds `json:"age_seconds"`
	Kind   string  `json:"kind"`
	// MessageID is the first of Messages consecutive ones.
	MessageID   string   `json:"message_id,omitempty"`
	Messages    uint64   `json:"messages,omitempty"`
	Destination string   `json:"destination,omitempty"`
	Node        string   `json:"node,omitempty"` // its name, or the start of its ID
	NodeID      string   `json:"node_id,omitempty"`
	Detail      string   `json:"detail,omitempty"`
	Contact     *Contact `json:"contact,omitempty"`
}

// Contact is what one exchange moved.
type Contact struct {
	Took             Seconds `json:"took_seconds"`
	MessagesSent     int     `json:"messages_sent"`
	MessagesReceived int     `json:"messages_received"`
	BytesSent        int64   `json:"bytes_sent"`
	BytesReceived    int64   `json:"bytes_received"`
	Cut              bool    `json:"cut"`
}

// Trace is GET /v1/trace/ID.
type Trace struct {
	MessageID   string   `json:"message_id"`
	Destination string   `json:"destination"`
	Origin      string   `json:"origin"`
	Held        bool     `json:"held"`
	HeldFor     Seconds  `json:"held_seconds"`
	Remaining   Seconds  `json:"remaining_seconds"`
	Carriers    int      `json:"carriers"`
	Receipts    []string `json:"receipts"`
	Waiting     []string `json:"waiting"`
	Reason      string   `json:"reason"`
	Events      []Event  `json:"events"`
}

// Sample is one element of GET /v1/sociability.
type Sample struct {
	Age       Seconds `json:"age_seconds"`
	Score     float64 `json:"score"`
	Threshold float64 `json:"threshold"`
}

// Health is GET /healthz, and what jims doctor prints.
type Health struct {
	OK       bool             `json:"ok"`
	Problems []health.Problem `json:"problems"`
}

// Trace explains one message.
func (c *Client) Trace(ctx context.Context, id string) (Trace, error) {
	return call[Trace](ctx, c, http.MethodGet, "/v1/trace/"+id, nil)
}

// Watch gives each event from now on to hear, until that returns an error, the daemon stops or ctx ends.
func (c *Client) Watch(ctx context.Context, hear func(Event) error) error {
	return follow(ctx, c, "/v1/events", nil, hear)
}
