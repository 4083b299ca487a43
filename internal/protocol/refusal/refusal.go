// Package refusal is how the daemon says no to a program: a stable code, and a sentence with the cause and remedy.
// STOMP and the control API carry the same codes.
package refusal

import "fmt"

// Code is a kind of refusal. Programs rely on these strings.
type Code string

// The codes.
const (
	Invalid            Code = "invalid"
	BadSelector        Code = "bad-selector"
	UnknownDestination Code = "unknown-destination"
	UnknownNode        Code = "unknown-node"
	NotFound           Code = "not-found"
	BufferFull         Code = "buffer-full"
	Limit              Code = "limit"
	InUse              Code = "in-use"
	TooLate            Code = "too-late"
	RolledBack         Code = "rolled-back"
	Unauthorised       Code = "unauthorised"
	Unavailable        Code = "unavailable" // the daemon is stopping; trying again later may work
	Failed             Code = "failed"      // the daemon could not do it, as when its disk fails
)

// Error is one refusal.
type Error struct {
	Code   Code   `json:"code"`
	Reason string `json:"error"`
}

// New returns an *Error.
func New(code Code, format string, args ...any) error {
	return &Error{code, fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Reason }

// Is matches any refusal with the same code.
func (e *Error) Is(target error) bool {
	other, ok := target.(*Error)
	return ok && other.Code == e.Code
}
