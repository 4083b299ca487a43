package selector

import (
	"errors"
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"
)

func sample(name string) Value {
	return map[string]Value{
		"n": Int(7), "f": Float(2.5), "s": String("it's"), "digits": String("7"), "ok": Bool(true),
		"t": Text("42"), "tf": Text("1.5e1"), "tb": Text("TRUE"), "word": Text("nan"), "größe": Int(1),
		"content-type": Text("text/plain"), "path": String("a_b%c"),
	}[name]
}

func TestThreeValuedResults(t *testing.T) {
	for want, selectors := range map[truth][]string{
		yes: {
			"n = 7", "n = 7.0", "n = 0x7 and n = 07 AND n = 7L",
			"f = 2.5f", "f = 25E-1", "f > .5", "n / 2 = 3", "n / 2. = 3.5",
			"1 + 2 * 3 = n", "(1 + 2) * 3 = 9", "10 - 2 - 1 = n",
			"-n = -7", "- -n = +7", "n -1 = 6", "n > -9223372036854775808",
			"s = 'it''s'", "s <> 'x'", "ok", "ok = TRUE", "ok <> false", "NOT s = 'x'", "NOT NOT ok", "(n = 7) = ok",
			"t = 42", "t = '42'", "t > 9", "t + 1 = 43", "tf = 15", "t > tf",
			"tb", "tb = true", "t LIKE '4_'", "t IN ('42')",
			"n BETWEEN 7 AND 8 AND ok", "n NOT BETWEEN 1 AND 6", "n NOT BETWEEN gone AND 6", "s NOT IN ('a', 'b')",
			"s LIKE 'i%s'", "s LIKE '%'", "s NOT LIKE 'I%'", `path LIKE 'a\_b\%_' ESCAPE '\'`,
			"gone IS NULL", "n IS NOT NULL",
			"gone = 1 OR ok", "ok OR ok AND FALSE", "größe = 1",
			`"content-type" LIKE 'text/%'`, "f / 0 > 1e300", "N IS NULL",
		},
		no: {
			"digits = 7", "digits <> 7", "n = '7'",
			"word > 1", "word = 1", "word <> 1", "s > digits", "ok = 1", "n LIKE '7'",
			"gone = 1 AND FALSE", "n BETWEEN gone AND 6", "s BETWEEN 1 AND 2", "s NOT BETWEEN 1 AND 2",
			"t = '42.0'", "s LIKE '_'",
		},
		unknown: {
			"gone", "gone = 1", "gone <> 1", "gone + 1 > 0", "gone IN ('a')", "gone NOT IN ('a')", "gone NOT LIKE 'a'",
			"gone = 1 AND ok", "gone = 1 OR FALSE",
			"n / 0 = 1", "s + 1 = 2", "n", "n BETWEEN gone AND 8", "gone = gone",
		},
	} {
		for _, text := range selectors {
			plain, err := Parse(text)
			if err != nil {
				t.Errorf("%s: %v", text, err)
				continue
			}
			negated, _ := Parse("NOT (" + text + ")")
			if plain.Matches(sample) != (want == yes) || negated.Matches(sample) != (want == no) {
				t.Errorf("%s: matches %t and its negation %t, want truth %d",
					text, plain.Matches(sample), negated.Matches(sample), want)
			}
		}
	}
}

func TestFaultsGiveTheirPosition(t *testing.T) {
	for _, c := range []struct {
		text     string
		position int
		reason   string
	}{
		{"a = ", 5, "found the end"}, {"größe == 1", 7, "write = in place"}, {"a = 'x", 5, "never closed"},
		{"(a = 1", 7, "expected )"}, {"a = 1 b", 7, "AND, OR"}, {"a > 'x'", 5, "expected a number"},
		{"a = NULL", 5, "IS NULL"}, {"a IN (1)", 7, "single quotes"}, {"1 + 2", 1, "expected a condition"},
		{"a = 9223372036854775808", 5, "out of range"}, {"a = 12abc", 5, "not a number"}, {"a NOT 1", 7, "BETWEEN"},
		{"a LIKE 'x' ESCAPE 'ab'", 19, "one character"}, {"a LIKE 'x!' ESCAPE '!'", 8, "ends with"},
		{"a # 1", 3, "'#'"},
		{"a AND 5", 7, "expected a condition"}, {"a LIKE '" + strings.Repeat("_", 257) + "'", 8, "more than 256"},
		{strings.Repeat("(", 100), 34, "nested"}, {strings.Repeat("a", MaxLength+1), MaxLength + 1, "limit"},
	} {
		_, err := Parse(c.text)
		var fault *Error
		if !errors.As(err, &fault) || fault.Position != c.position || !strings.Contains(fault.Reason, c.reason) {
			t.Errorf("%.40s: got %v, want %q at %d", c.text, err, c.reason, c.position)
		}
	}
}

func TestEmptySelectorMatchesEverything(t *testing.T) {
	empty, err := Parse(" ")
	if err != nil || !empty.Matches(sample) || !(*Selector)(nil).Matches(sample) || empty.String() != "" {
		t.Fatal(empty, err)
	}
}

func TestPropertyTypes(t *testing.T) {
	const types = "count=long, ok=boolean,name=string,small=byte,ratio=double,odd=date"
	for _, c := range []struct {
		name, text string
		want       Value
	}{
		{"count", "5", Int(5)}, {"ok", "true", Bool(true)}, {"name", "5", String("5")}, {"ratio", "5", Float(5)},
		{"small", "300", Text("300")}, {"odd", "5", Text("5")}, {"other", "5", Text("5")},
	} {
		if got := Property(c.name, c.text, types); got != c.want {
			t.Errorf("%s: got %+v, want %+v", c.name, got, c.want)
		}
	}
}

func TestLikeAgreesWithRegularExpressions(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.StringMatching(`[aé%_]{0,6}`).Draw(t, "pattern")
		subject := rapid.StringMatching(`[aé\n]{0,8}`).Draw(t, "subject")
		model := regexp.MustCompile("(?s)^" + strings.NewReplacer("%", ".*", "_", ".").Replace(text) + "$")
		if compiled, _ := compilePattern(text, noEscape); compiled.matches(subject) != model.MatchString(subject) {
			t.Fatalf("want %t", model.MatchString(subject))
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add("n BETWEEN 1 AND -f * 2 OR NOT (s LIKE 'a!%_' ESCAPE '!' AND t IN ('1','2')) OR gone IS NULL")
	f.Fuzz(func(t *testing.T, text string) {
		s, err := Parse(text)
		if err == nil {
			s.Matches(sample)
			return
		}
		var fault *Error
		if !errors.As(err, &fault) || fault.Position < 1 || fault.Position > utf8.RuneCountInString(text)+4 {
			t.Fatalf("%q: %v", text, err)
		}
	})
}
