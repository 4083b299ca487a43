package controlapi

import (
	"context"
	"net/http"
	"net/url"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/refusal"
)

// OverlayStatus is GET /v1/overlay, and the answer to POST /v1/overlay/connect.
type OverlayStatus struct {
	Mode      string   `json:"mode"`  // off, edge or rendezvous
	State     string   `json:"state"` // one of the Overlay states
	PeerID    string   `json:"peer_id"`
	Addresses []string `json:"addresses"`
	Seeds     []string `json:"seeds"`
	Retry     []string `json:"retry"`
	// Rendezvous is the one that an edge has its lease from.
	Rendezvous *OverlayPeer `json:"rendezvous"`
	Relayed    bool         `json:"relayed"`
	LastError  string       `json:"last_error"`
	Edges      int          `json:"edges"`
	View       int          `json:"other_rendezvous"`
	Exchanges  uint64       `json:"exchanges"`
	Traffic    OverlayUsage `json:"traffic"`
}

// The states of the overlay.
const (
	OverlayOff        = "off"
	OverlayNoRoute    = "no-route"
	OverlayQuiet      = "quiet" // waiting for a reason to connect
	OverlayConnecting = "connecting"
	OverlayRetrying   = "retrying"
	OverlayConnected  = "connected"
	OverlayServing    = "serving"
)

// OverlayUsage counts JXTA messages.
type OverlayUsage struct {
	MessagesSent     int64 `json:"messages_sent"`
	MessagesReceived int64 `json:"messages_received"`
	BytesSent        int64 `json:"bytes_sent"`
	BytesReceived    int64 `json:"bytes_received"`
}

// OverlayPeer is one element of GET /v1/overlay/peers or GET /v1/overlay/discover.
type OverlayPeer struct {
	Name    string   `json:"name"`
	PeerID  string   `json:"peer_id"`
	NodeID  string   `json:"node_id"` // empty unless it is known to be a JIMS node
	Role    string   `json:"role"`    // edge or rendezvous
	Address string   `json:"address"`
	Lease   *Seconds `json:"lease_seconds"` // what is left of a lease between it and this node
	Carries int      `json:"carries_for"`   // how many other nodes its group has
}

// OverlayReport is one line of GET /v1/overlay/monitor.
type OverlayReport struct {
	PeerID  string       `json:"peer_id"`
	Uptime  Seconds      `json:"uptime_seconds"`
	Traffic OverlayUsage `json:"traffic"`
}

// Overlay describes the node's part in the overlay.
func (c *Client) Overlay(ctx context.Context) (OverlayStatus, error) {
	return call[OverlayStatus](ctx, c, http.MethodGet, "/v1/overlay", nil)
}

// OverlayConnect has an edge take a lease now.
func (c *Client) OverlayConnect(ctx context.Context) (OverlayStatus, error) {
	return call[OverlayStatus](ctx, c, http.MethodPost, "/v1/overlay/connect", nil)
}

// OverlayPeers lists the peers that the node has dealings with.
func (c *Client) OverlayPeers(ctx context.Context) ([]OverlayPeer, error) {
	return call[[]OverlayPeer](ctx, c, http.MethodGet, "/v1/overlay/peers", nil)
}

// OverlayDiscover asks the overlay for peers with a name, or for nodes that want a topic, and waits for answers.
func (c *Client) OverlayDiscover(ctx context.Context, name, topic string, wait time.Duration) ([]OverlayPeer, error) {
	query := url.Values{"name": {name}, "topic": {topic}, "wait": {wait.String()}}
	return call[[]OverlayPeer](ctx, c, http.MethodGet, "/v1/overlay/discover", query)
}

// OverlayMonitor gives each report of a peer to hear, until that returns an error or ctx ends.
func (c *Client) OverlayMonitor(
	ctx context.Context,
	peer string,
	interval time.Duration,
	hear func(OverlayReport) error,
) error {
	query := url.Values{"peer": {peer}, "interval": {interval.String()}}
	type line struct {
		OverlayReport
		refusal.Error
	}
	return follow(ctx, c, "/v1/overlay/monitor", query, func(l line) error {
		if l.Code != "" {
			return &l.Error
		}
		return hear(l.OverlayReport)
	})
}
