// Package topic holds the rules for destination names, wildcard patterns and the interests that nodes announce.
package topic

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// MaxName is the longest name or pattern, in bytes.
const MaxName = 255

// CheckPattern accepts a name that may have wildcards: "*" for one dotted part, and a final ">" for any rest.
func CheckPattern(pattern string) error {
	switch {
	case pattern == "":
		return errors.New("the name is empty; give one such as sensors.temperature")
	case len(pattern) > MaxName:
		return fmt.Errorf("the name has %d bytes; shorten it to %d", len(pattern), MaxName)
	case !utf8.ValidString(pattern) || strings.ContainsFunc(pattern, unicode.IsControl):
		return fmt.Errorf("the name %q has a control character or is not UTF-8; use printable text", pattern)
	case strings.Contains(pattern, "@"):
		return fmt.Errorf("the name %q has an @, which only separates a queue from its node; remove it", pattern)
	}
	parts := strings.Split(pattern, ".")
	for i, part := range parts {
		switch {
		case part == "":
			return fmt.Errorf("the name %q has an empty part; remove the extra dot", pattern)
		case part == ">" && i != len(parts)-1:
			return fmt.Errorf("in %q the wildcard > is not last; use * for a single part", pattern)
		case len(part) > 1 && strings.ContainsAny(part, "*>"):
			return fmt.Errorf("in %q a wildcard is not a whole part; write it between dots, as in sensors.*.high",
				pattern)
		}
	}
	return nil
}

// CheckName accepts a name that messages can be sent to.
func CheckName(name string) error {
	if err := CheckPattern(name); err != nil {
		return err
	}
	if HasWildcard(name) {
		return fmt.Errorf("the name %q has a wildcard, which only a topic subscription may; name one destination", name)
	}
	return nil
}

// HasWildcard reports whether a valid pattern matches more than one name.
func HasWildcard(pattern string) bool { return strings.ContainsAny(pattern, "*>") }

// Match reports whether pattern covers name. As in ActiveMQ, "a.>" covers "a" too.
func Match(pattern, name string) bool {
	for pattern != ">" {
		if pattern == "" || name == "" {
			return pattern == name
		}
		var wanted, part string
		wanted, pattern, _ = strings.Cut(pattern, ".")
		part, name, _ = strings.Cut(name, ".")
		if wanted != "*" && wanted != part {
			return false
		}
	}
	return true
}

// Interests is the set of patterns that one node subscribes to. The zero value wants nothing.
type Interests struct {
	all       []string // sorted
	wildcards []string
}

// NewInterests collects patterns.
func NewInterests(patterns []string) Interests {
	interests := Interests{all: slices.Compact(slices.Sorted(slices.Values(patterns)))}
	for _, pattern := range interests.all {
		if HasWildcard(pattern) {
			interests.wildcards = append(interests.wildcards, pattern)
		}
	}
	return interests
}

// Patterns returns the sorted patterns. The caller must not change them.
func (i Interests) Patterns() []string { return i.all }

// Wants reports whether any pattern covers name.
func (i Interests) Wants(name string) bool {
	_, exact := slices.BinarySearch(i.all, name)
	return exact || slices.ContainsFunc(i.wildcards, func(pattern string) bool { return Match(pattern, name) })
}
