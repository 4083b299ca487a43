package room

import (
	"fmt"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/message"
)

const (
	// refusalShownFor is how long the problem stays up after a refusal.
	refusalShownFor = time.Minute
	// nearlyFull is the share of promised bytes at which the user is told, whether or not anything has been refused.
	nearlyFull = 0.9

	growRemedy = "raise buffer.max_size"
)

// FullError is buffer.ErrFull with the cause and the remedy.
type FullError struct{ Cause, Remedy string }

func (e *FullError) Error() string {
	return fmt.Sprintf("%v: %s; %s", buffer.ErrFull, e.Cause, e.Remedy)
}

func (e *FullError) Unwrap() error { return buffer.ErrFull }

// Report shows the user that a sender was refused.
func (e *FullError) Report(board *health.Board) {
	board.RaiseFor(refusalShownFor, health.BufferFull, e.Cause, e.Remedy)
}

// noRoom explains a refusal, and notes for the broker that the node is short of room.
func (a *Allocator) noRoom(now time.Duration, size int64, blame party) *FullError {
	if size > a.limit {
		cause := "this is more than the whole buffer's " + units.FormatSize(a.limit)
		return &FullError{Cause: cause, Remedy: growRemedy}
	}
	a.short = true
	if a.census.byParty == nil {
		a.takeCensus(now)
	}
	return a.explain(a.mostToBlame(blame))
}

// mostToBlame returns a party that the user can do something about.
func (a *Allocator) mostToBlame(refused party) party {
	if refused.kind == nobody || refused.kind == aPriority {
		return a.census.largest()
	}
	return refused
}

func (a *Allocator) explain(blame party) *FullError {
	var whom, remedy string
	switch blame.kind {
	case aDurable:
		whom, remedy = a.options.Broker.DescribeDurable(blame.number)
	case plainSubscribers:
		whom = "subscribers that are slow to take them"
		remedy = "have them read faster"
	case aDestination:
		whom = a.options.Directory.DestinationOf(&blame.destination)
		remedy = a.remedyFor(&blame.destination)
	default:
		return &FullError{
			Cause:  "a session or a long message that is still arriving takes the buffer's room",
			Remedy: "wait, or " + growRemedy,
		}
	}
	cause := fmt.Sprintf(
		"%d%% of the buffer's %s is messages that this node has promised to keep, and %s of them wait for %s",
		100*a.census.kept/a.limit, units.FormatSize(a.limit), units.FormatSize(a.census.byParty[blame]), whom)
	return &FullError{Cause: cause, Remedy: remedy + ", or " + growRemedy}
}

func (a *Allocator) remedyFor(destination *message.Route) string {
	const inspect = "see what they wait for with `jims outbox` and `jims trace ID`; send with a shorter TTL"
	switch {
	case destination.Node == a.options.Self:
		return "start its consumer"
	case destination.Kind == message.KindTopic:
		return "start a subscriber that stays, here or on another node; " + inspect
	}
	return inspect
}

// Crowding says what takes the room, if promises nearly fill the buffer or a message still waits outside for room.
func (a *Allocator) Crowding() *FullError {
	now := a.options.Store.Now()
	for _, groups := range a.turnedAway {
		for _, waiting := range groups {
			if waiting.request.member != nil || !a.options.Directory.WantedHere(&waiting.route) {
				continue
			}
			if blame, ok := a.fits(now, waiting.request, 0); !ok {
				return a.explain(a.mostToBlame(blame))
			}
		}
	}
	threshold := nearlyFull * float64(a.limit)
	if float64(a.options.Store.Usage().Bytes) < threshold {
		return nil
	}
	a.takeCensus(now)
	if float64(a.census.kept) < threshold {
		return nil
	}
	return a.explain(a.census.largest())
}
