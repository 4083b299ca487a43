// Package peerinfo is JXTA's peer information service: one report on request, or reports at intervals to a monitor.
// JXSE peers never answer.
package peerinfo

import (
	"context"
	"time"

	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/sealed"
)

// Service is one peer's information service, as overlay.Start makes it.
type Service interface {
	// Query asks a peer, which may be this one, for a report, and waits for it until ctx ends.
	Query(ctx context.Context, peer id.ID) (Report, error)
	// AddMonitor asks a peer for a report now and at each interval, until the duration is over or remove is called,
	// which it must be in either case. A peer that has 64 monitors already sends nothing.
	AddMonitor(peer id.ID, interval, duration time.Duration, listener func(Report)) (remove func(), err error)

	sealed.Interface
}

// Limits on a monitor.
const (
	MinInterval = 100 * time.Millisecond
	MaxDuration = time.Hour
)

// Report is what a peer says of itself. Its times are by that peer's clock.
type Report struct {
	Peer    id.ID
	Uptime  time.Duration
	Time    time.Time
	Traffic endpoint.Traffic
}
