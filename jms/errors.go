package jms

import (
	"errors"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// The daemon's refusals, for errors.Is. The error that is returned has the details and the remedy.
var (
	ErrInvalid            = refusal.New(refusal.Invalid, "invalid request")
	ErrBadSelector        = refusal.New(refusal.BadSelector, "bad selector")
	ErrUnknownDestination = refusal.New(refusal.UnknownDestination, "destination is not declared")
	ErrUnknownNode        = refusal.New(refusal.UnknownNode, "unknown or ambiguous node")
	ErrNotFound           = refusal.New(refusal.NotFound, "no such message or subscription")
	ErrBufferFull         = refusal.New(refusal.BufferFull, "buffer full")
	ErrLimit              = refusal.New(refusal.Limit, "past a limit")
	ErrInUse              = refusal.New(refusal.InUse, "client ID or durable subscription is in use")
	ErrTooLate            = refusal.New(refusal.TooLate, "message has already left")
	ErrRolledBack         = refusal.New(refusal.RolledBack, "transaction rolled back")
	ErrUnauthorised       = refusal.New(refusal.Unauthorised, "wrong login or password")
	ErrFailed             = refusal.New(refusal.Failed, "the daemon could not do it, as when its disk is full")
)

var (
	// ErrUnreachable means that the daemon is not running, or that its socket is closed to this user.
	ErrUnreachable = controlapi.ErrUnreachable
	// ErrClosed is returned once the connection, session or consumer has been closed.
	ErrClosed = errors.New("connection, session or consumer is closed")
	// ErrUndelivered means that a message expired or was cancelled while its sender waited.
	ErrUndelivered = errors.New("message was not delivered")
)

// refusalIn returns the refusal that an ERROR or RECEIPT frame carries, if any.
func refusalIn(f stomp.Frame) error {
	if code := f.Get(stomp.ErrorCode); code != "" || f.Command == stomp.Error {
		return &refusal.Error{Code: refusal.Code(code), Reason: f.Get("message")}
	}
	return nil
}

// isPassing reports whether trying again may cure err.
func isPassing(err error) bool {
	var refused *refusal.Error
	return !errors.As(err, &refused) || refused.Code == refusal.Unavailable
}
