package selector

import "unicode/utf8"

type lookupFunc = func(name string) Value

type evaluator func(lookupFunc) Value

// compare is unknown when either side is null, and false for unlike types, whatever the operator.
func compare(operator string, a, b Value) Value {
	if a.kind == kindNull || b.kind == kindNull {
		return Value{}
	}
	if operator == "=" || operator == "<>" {
		if a.isString() && b.isString() {
			return Bool((a.text == b.text) == (operator == "="))
		}
		if x, y := a.asBool(), b.asBool(); x.kind == kindBool && y.kind == kindBool {
			return Bool((x.boolean == y.boolean) == (operator == "="))
		}
	}
	x, y := a.asNumber(), b.asNumber()
	switch {
	case x.kind == kindNull || y.kind == kindNull:
		return Bool(false)
	case x.kind == kindInt && y.kind == kindInt:
		return Bool(ordered(operator, x.integer, y.integer))
	}
	return Bool(ordered(operator, x.toFloat(), y.toFloat()))
}

func ordered[N int64 | float64](operator string, x, y N) bool {
	switch operator {
	case "=":
		return x == y
	case "<>":
		return x != y
	case "<":
		return x < y
	case "<=":
		return x <= y
	case ">":
		return x > y
	}
	return x >= y
}

// calculate follows Java's numeric promotion. It is null where Java would throw.
func calculate(operator string, a, b Value) Value {
	x, y := a.asNumber(), b.asNumber()
	switch {
	case x.kind == kindNull || y.kind == kindNull:
		return Value{}
	case x.kind == kindFloat || y.kind == kindFloat:
		return Float(arithmetic(operator, x.toFloat(), y.toFloat()))
	case operator == "/" && y.integer == 0:
		return Value{}
	}
	return Int(arithmetic(operator, x.integer, y.integer))
}

func arithmetic[N int64 | float64](operator string, x, y N) N {
	switch operator {
	case "+":
		return x + y
	case "-":
		return x - y
	case "*":
		return x * y
	}
	return x / y
}

// pattern is a LIKE pattern: characters, and the two wildcards below.
type pattern []rune

const (
	anyOne   rune = -1
	anyRun   rune = -2
	noEscape rune = -3
)

// compilePattern fails when the escape character ends the pattern.
func compilePattern(text string, escape rune) (compiled pattern, ok bool) {
	escaped := false
	for _, r := range text {
		switch {
		case escaped:
			escaped = false
		case r == escape:
			escaped = true
			continue
		case r == '_':
			r = anyOne
		case r == '%':
			r = anyRun
		}
		compiled = append(compiled, r)
	}
	return compiled, !escaped
}

// matches backtracks only to the latest %, so it takes at most len(p) steps per character.
func (p pattern) matches(s string) bool {
	next, offset := 0, 0
	retryNext, retryOffset := -1, 0
	for offset < len(s) {
		r, size := utf8.DecodeRuneInString(s[offset:])
		switch {
		case next < len(p) && p[next] == anyRun:
			next++
			retryNext, retryOffset = next, offset
		case next < len(p) && (p[next] == anyOne || p[next] == r):
			next++
			offset += size
		case retryNext >= 0:
			_, skipped := utf8.DecodeRuneInString(s[retryOffset:])
			retryOffset += skipped
			next, offset = retryNext, retryOffset
		default:
			return false
		}
	}
	for next < len(p) && p[next] == anyRun {
		next++
	}
	return next == len(p)
}
