package topic

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestMatch(t *testing.T) {
	for _, c := range []struct {
		pattern, name string
		want          bool
	}{
		{"a", "a", true}, {"a", "a.b", false}, {"a.b", "a", false}, {"a.*", "a.b", true}, {"a.*", "a", false},
		{"a.*", "a.b.c", false}, {"*.b", "a.b", true}, {"a.>", "a.b.c", true}, {"a.>", "a", true},
		{"a.>", "ab", false}, {">", "x.y", true}, {"a.*.>", "a", false},
	} {
		if got := Match(c.pattern, c.name); got != c.want {
			t.Errorf("Match(%q, %q) = %v", c.pattern, c.name, got)
		}
	}
}

func TestBadNamesAreRefused(t *testing.T) {
	for _, name := range []string{
		"",
		"a..b",
		".a",
		"a.>.b",
		"a*",
		"a\nb",
		"\xff",
		"a@b",
		"a.*",
		strings.Repeat("x", 256),
	} {
		if CheckName(name) == nil {
			t.Errorf("%q was accepted", name)
		}
	}
	if err := CheckName("météo/north ridge.wind"); err != nil {
		t.Error(err)
	}
}

func TestFilterNeverMissesAnInterest(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		patterns := rapid.SliceOf(rapid.StringMatching(`([ab*]\.){0,3}[ab*>]`)).Draw(t, "patterns")
		name := rapid.StringMatching(`([ab]\.){0,3}[ab]`).Draw(t, "name")
		if interests := NewInterests(patterns); interests.Wants(name) && !interests.Filter().Wants(name) {
			t.Fatal("the filter misses a wanted topic")
		}
	})
}

func TestFilterIsBoundedAndSelective(t *testing.T) {
	var patterns []string
	for i := range 10000 {
		patterns = append(patterns, fmt.Sprint("wanted.", i))
	}
	if size := len(NewInterests(patterns).Filter()); size != MaxFilter {
		t.Errorf("filter of %d bytes", size)
	}
	filter, wrong := NewInterests(patterns[:100]).Filter(), 0
	for i := range 1000 {
		if filter.Wants(fmt.Sprint("other.", i)) {
			wrong++
		}
	}
	if wrong > 20 {
		t.Errorf("%d false positives in 1000", wrong)
	}
}
