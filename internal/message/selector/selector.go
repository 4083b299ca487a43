// Package selector parses and evaluates JMS message selectors: SQL-92 conditions with three-valued logic.
//
// One thing is added to the grammar: a name in double quotes may hold any character, so that STOMP headers
// such as "content-type" can be tested.
package selector

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// Limits on a selector, which bound the time that one evaluation takes.
const (
	MaxLength        = 8192 // bytes
	MaxNesting       = 32   // brackets, NOTs and signs inside one another
	MaxPatternLength = 256  // characters in a LIKE pattern
)

// Error is a fault in a selector's text.
type Error struct {
	Position int // in characters, from 1
	Reason   string
}

func (e *Error) Error() string {
	return fmt.Sprintf("bad selector at position %d: %s", e.Position, e.Reason)
}

func errorAt(text string, offset int, format string, args ...any) *Error {
	return &Error{Position: utf8.RuneCountInString(text[:offset]) + 1, Reason: fmt.Sprintf(format, args...)}
}

// Selector is a parsed condition, safe for concurrent use. A nil or empty one matches every message.
type Selector struct {
	text string
	eval evaluator
}

// Parse reads a selector. Its error is an *Error.
func Parse(text string) (*Selector, error) {
	if len(text) > MaxLength {
		return nil, errorAt(text, MaxLength, "it is %d bytes long and the limit is %d", len(text), MaxLength)
	}
	if strings.TrimSpace(text) == "" {
		return &Selector{}, nil
	}
	tokens, err := scan(text)
	if err != nil {
		return nil, err
	}
	p := parser{text: text, tokens: tokens}
	eval, err := p.selector()
	if err != nil {
		return nil, err
	}
	return &Selector{text: text, eval: eval}, nil
}

// Matches reports whether the condition is true; false and unknown both give false.
// lookup returns the header or property of that name, or the zero Value when there is none.
func (s *Selector) Matches(lookup func(name string) Value) bool {
	return s == nil || s.eval == nil || s.eval(lookup).truth() == yes
}

// String returns the text that was parsed, or "" for a selector that matches everything.
func (s *Selector) String() string {
	if s == nil {
		return ""
	}
	return s.text
}
