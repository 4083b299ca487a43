// Package controlapi is the JSON that the daemon's control socket speaks, and a client for it.
// It imports nothing of the daemon.
package controlapi

import (
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
)

// Seconds is a duration in JSON.
type Seconds float64

// SecondsOf converts a duration, to the millisecond.
func SecondsOf(d time.Duration) Seconds { return Seconds(d.Milliseconds()) / 1000 }

// Duration converts back.
func (s Seconds) Duration() time.Duration { return time.Duration(float64(s) * float64(time.Second)) }

// Status is GET /v1/status.
type Status struct {
	Name        string           `json:"name"`
	ID          string           `json:"id"`
	Version     string           `json:"version"`
	Uptime      Seconds          `json:"uptime_seconds"`
	Network     string           `json:"network"` // the network key's fingerprint
	Interfaces  []Interface      `json:"interfaces"`
	Listed      []Listed         `json:"listed_neighbours,omitempty"`
	Policy      string           `json:"policy"`
	Sociability Sociability      `json:"sociability"`
	Neighbours  int              `json:"neighbours"`
	KnownNodes  int              `json:"known_nodes"`
	Buffer      Usage            `json:"buffer"`
	Pending     int              `json:"pending"` // this node's own messages that are not yet delivered
	Clients     int              `json:"clients"`
	Interests   []string         `json:"interests"`
	Traffic     Traffic          `json:"traffic"`
	Transfers   []Transfer       `json:"transfers"`
	Gateways    []Gateway        `json:"gateways"`
	Problems    []health.Problem `json:"problems"`
}

// Interface is one network interface in use.
type Interface struct {
	Name      string   `json:"name"`
	Addresses []string `json:"addresses"`
}

// Listed is one address in the neighbours setting.
type Listed struct {
	Address   string `json:"address"`
	Answering bool   `json:"answering"`
}

// Sociability is how good a carrier a node is.
type Sociability struct {
	Sociable  bool    `json:"sociable"`
	Score     float64 `json:"score"`
	Threshold float64 `json:"threshold"`
}

// Usage is how full the buffer is.
type Usage struct {
	Messages int   `json:"messages"`
	Bytes    int64 `json:"bytes"`
	MaxBytes int64 `json:"max_bytes"`
}

// Traffic counts what has passed to and from other nodes since the daemon started.
type Traffic struct {
	Contacts         uint64 `json:"contacts"`
	MessagesSent     uint64 `json:"messages_sent"`
	MessagesReceived uint64 `json:"messages_received"`
	BytesSent        uint64 `json:"bytes_sent"`
	BytesReceived    uint64 `json:"bytes_received"`
}

// Transfer is a large message that has partly arrived or is on its way out.
type Transfer struct {
	MessageID   string `json:"message_id"`
	Destination string `json:"destination"`
	Outgoing    bool   `json:"outgoing"`
	Done        int64  `json:"done_bytes"`
	Total       int64  `json:"total_bytes"`
}

// Peer is one element of GET /v1/peers: a neighbour, or a node only heard of.
type Peer struct {
	Name      string   `json:"name"`
	ID        string   `json:"id"`
	Neighbour bool     `json:"neighbour"` // in range now
	Addresses []string `json:"addresses"`
	LastSeen  *Seconds `json:"last_seen_seconds"` // how long ago; null for a node not met since the start
	Sociable  bool     `json:"sociable"`
	Score     float64  `json:"score"`
	Interests []string `json:"interests"`
	Connected bool     `json:"connected"` // a contact with it is open, as a neighbour
}

// Buffer is GET /v1/buffer.
type Buffer struct {
	Usage
	Evicted      uint64     `json:"evicted"`
	Expired      uint64     `json:"expired"`
	Destinations []Holdings `json:"destinations"`
}

// Holdings is what the buffer holds for one destination.
type Holdings struct {
	Destination string  `json:"destination"` // as in STOMP
	Messages    int     `json:"messages"`
	Bytes       int64   `json:"bytes"`
	Kept        int     `json:"kept"` // how many of them are never evicted
	ByPriority  [10]int `json:"by_priority"`
}

// State is how far a sent message has got.
type State string

// The states.
const (
	Queued    State = "queued"
	Handed    State = "handed"
	Delivered State = "delivered"
	Expired   State = "expired"
	Cancelled State = "cancelled"
)

// Final reports whether there is nothing more to wait for.
func (s State) Final() bool { return s != Queued && s != Handed }

// Outbox is GET /v1/outbox: pending messages, oldest first, and then finished ones, latest first.
type Outbox struct {
	Pending  int    `json:"pending"`
	Messages []Sent `json:"messages"`
}

// Sent is GET /v1/outbox/ID. The numbers are zero once the message has left the buffer.
type Sent struct {
	MessageID   string  `json:"message_id"`
	Destination string  `json:"destination"`
	State       State   `json:"state"`
	Size        int64   `json:"size"`
	Age         Seconds `json:"age_seconds"`
	Remaining   Seconds `json:"remaining_seconds"`
	Carriers    int     `json:"carriers"` // how many nodes it was handed to
}

// Message is one element of GET /v1/browse.
type Message struct {
	Headers map[string]string `json:"headers"` // as in a MESSAGE frame
	Size    int64             `json:"size"`
	Body    []byte            `json:"body_base64"` // at most MaxBrowsedBody of it
}

// MaxBrowsedBody is how much of each body browsing shows.
const MaxBrowsedBody = 64 << 10

// Backlog is one element of GET /v1/queues or GET /v1/subscriptions.
type Backlog struct {
	Destination string `json:"destination"`
	ClientID    string `json:"client_id,omitempty"`
	Name        string `json:"name,omitempty"`
	Selector    string `json:"selector,omitempty"`
	Waiting     int    `json:"waiting"`
	Consumers   int    `json:"consumers"`
}
