package stompd

import (
	"context"
	"errors"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/mesh/directory"
	"github.com/jims-mesh/jims/internal/mesh/outbox"
	"github.com/jims-mesh/jims/internal/message/selector"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

var codes = []struct {
	code   refusal.Code
	causes []error
}{
	{refusal.Invalid, []error{broker.ErrInvalid, stomp.ErrMalformed}},
	{refusal.UnknownDestination, []error{broker.ErrUndeclared}},
	{refusal.UnknownNode, []error{directory.ErrUnknownNode, directory.ErrAmbiguousNode}},
	{refusal.NotFound, []error{broker.ErrNotFound, outbox.ErrUnknownMessage}},
	{refusal.BufferFull, []error{buffer.ErrFull}},
	{refusal.Limit, []error{broker.ErrLimit, mesh.ErrTooLarge, stomp.ErrTooLarge}},
	{refusal.InUse, []error{broker.ErrInUse}},
	{refusal.TooLate, []error{outbox.ErrTooLate}},
	{refusal.RolledBack, []error{broker.ErrRolledBack}},
}

// Refusal is how an error from the broker, or from below it, is told to a program.
func Refusal(err error) *refusal.Error {
	var refused *refusal.Error
	switch {
	case errors.As(err, &refused):
		return refused
	case errors.As(err, new(*selector.Error)):
		return &refusal.Error{Code: refusal.BadSelector, Reason: err.Error()}
	case errors.Is(err, context.Canceled), errors.Is(err, broker.ErrClosed):
		return &refusal.Error{Code: refusal.Unavailable, Reason: "jimsd is stopping"}
	}
	for _, c := range codes {
		for _, cause := range c.causes {
			if errors.Is(err, cause) {
				return &refusal.Error{Code: c.code, Reason: err.Error()}
			}
		}
	}
	return &refusal.Error{Code: refusal.Failed, Reason: err.Error()}
}

func invalid(format string, args ...any) error { return refusal.New(refusal.Invalid, format, args...) }

func errorFrame(receipt string, err error) stomp.Frame {
	refused := Refusal(err)
	return stomp.NewFrame(stomp.Error,
		"receipt-id", receipt,
		stomp.ErrorCode, string(refused.Code),
		"message", refused.Reason)
}
