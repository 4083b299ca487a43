package selector

import (
	"slices"
	"strconv"
	"unicode/utf8"
)

// sort is what is known of an expression's type before any message is seen.
type sort string

const (
	sortName      sort = "a name"
	sortCondition sort = "a condition"
	sortNumber    sort = "a number"
	sortString    sort = "a string"
)

type expression struct {
	sort   sort
	offset int
	eval   evaluator
}

// parser keeps its first fault and then sees only the end of the text, so the rules need not check for errors.
type parser struct {
	text   string
	tokens []token
	depth  int
	fault  *Error
}

func (p *parser) selector() (evaluator, error) {
	whole := p.or()
	if p.peek().kind != tokenEnd {
		p.expected("AND, OR or the end")
	}
	p.require(whole, sortCondition)
	if p.fault != nil {
		return nil, p.fault
	}
	return whole.eval, nil
}

func (p *parser) peek() token { return p.tokens[0] }

func (p *parser) take() token {
	next := p.tokens[0]
	if next.kind != tokenEnd {
		p.tokens = p.tokens[1:]
	}
	return next
}

// accept takes the next token if it is one of the symbols, and returns it or "".
func (p *parser) accept(symbols ...string) string {
	if next := p.peek(); next.kind == tokenSymbol && slices.Contains(symbols, next.text) {
		return p.take().text
	}
	return ""
}

func (p *parser) expect(symbol string) {
	if p.accept(symbol) == "" {
		p.expected(symbol)
	}
}

func (p *parser) fail(offset int, format string, args ...any) {
	if p.fault == nil {
		p.fault = errorAt(p.text, offset, format, args...)
		p.tokens = p.tokens[len(p.tokens)-1:]
	}
}

func (p *parser) expected(what string) {
	found := strconv.Quote(p.peek().text)
	if p.peek().kind == tokenEnd {
		found = "the end"
	}
	p.fail(p.peek().offset, "expected %s but found %s", what, found)
}

func (p *parser) require(e expression, want sort) {
	if e.sort != want && e.sort != sortName {
		p.fail(e.offset, "expected %s but found %s", want, e.sort)
	}
}

func (p *parser) nested(rule func() expression) expression {
	p.depth++
	if p.depth > MaxNesting {
		p.fail(p.peek().offset, "nested more than %d deep", MaxNesting)
	}
	defer func() { p.depth-- }()
	return rule()
}

func (p *parser) or() expression  { return p.junction("OR", yes, p.and) }
func (p *parser) and() expression { return p.junction("AND", no, p.not) }

// junction reads terms joined by a keyword; one term with the decisive value settles the result.
func (p *parser) junction(keyword string, decisive truth, term func() expression) expression {
	terms := []expression{term()}
	for p.accept(keyword) != "" {
		terms = append(terms, term())
	}
	if len(terms) == 1 {
		return terms[0]
	}
	for _, t := range terms {
		p.require(t, sortCondition)
	}
	return expression{sortCondition, terms[0].offset, func(lookup lookupFunc) Value {
		result := -decisive
		for _, t := range terms {
			switch t.eval(lookup).truth() {
			case decisive:
				return decisive.value()
			case unknown:
				result = unknown
			}
		}
		return result.value()
	}}
}

func (p *parser) not() expression {
	offset := p.peek().offset
	if p.accept("NOT") == "" {
		return p.comparison()
	}
	inner := p.nested(p.not)
	p.require(inner, sortCondition)
	return expression{sortCondition, offset, func(lookup lookupFunc) Value {
		return (-inner.eval(lookup).truth()).value()
	}}
}

func (p *parser) comparison() expression {
	left := p.sum()
	if operator := p.accept("=", "<>", "<", "<=", ">", ">="); operator != "" {
		right := p.sum()
		if operator != "=" && operator != "<>" {
			p.require(left, sortNumber)
			p.require(right, sortNumber)
		}
		return expression{sortCondition, left.offset, func(lookup lookupFunc) Value {
			return compare(operator, left.eval(lookup), right.eval(lookup))
		}}
	}
	if p.accept("IS") != "" {
		negated := p.accept("NOT") != ""
		p.expect("NULL")
		return expression{sortCondition, left.offset, func(lookup lookupFunc) Value {
			return Bool((left.eval(lookup).kind == kindNull) != negated)
		}}
	}
	negated := p.accept("NOT") != ""
	switch p.accept("BETWEEN", "IN", "LIKE") {
	case "BETWEEN":
		return p.between(left, negated)
	case "IN":
		return p.stringTest(left, negated, p.list())
	case "LIKE":
		return p.stringTest(left, negated, p.pattern().matches)
	}
	if negated {
		p.expected("BETWEEN, IN or LIKE")
	}
	return left
}

func (p *parser) between(subject expression, negated bool) expression {
	low := p.sum()
	p.expect("AND")
	high := p.sum()
	for _, e := range []expression{subject, low, high} {
		p.require(e, sortNumber)
	}
	return expression{sortCondition, subject.offset, func(lookup lookupFunc) Value {
		v := subject.eval(lookup)
		from := low.eval(lookup)
		to := high.eval(lookup)
		if negated {
			return max(compare("<", v, from).truth(), compare(">", v, to).truth()).value()
		}
		return min(compare(">=", v, from).truth(), compare("<=", v, to).truth()).value()
	}}
}

func (p *parser) stringTest(subject expression, negated bool, test func(string) bool) expression {
	p.require(subject, sortString)
	return expression{sortCondition, subject.offset, func(lookup lookupFunc) Value {
		v := subject.eval(lookup)
		if v.kind == kindNull {
			return v
		}
		return Bool((v.isString() && test(v.text)) != negated)
	}}
}

func (p *parser) stringLiteral() token {
	if p.peek().kind != tokenString {
		p.expected("a string in single quotes")
	}
	return p.take()
}

func (p *parser) list() func(string) bool {
	p.expect("(")
	members := map[string]bool{p.stringLiteral().text: true}
	for p.accept(",") != "" {
		members[p.stringLiteral().text] = true
	}
	p.expect(")")
	return func(s string) bool { return members[s] }
}

func (p *parser) pattern() pattern {
	literal := p.stringLiteral()
	escape := noEscape
	if p.accept("ESCAPE") != "" {
		character := p.stringLiteral()
		if utf8.RuneCountInString(character.text) != 1 {
			p.fail(character.offset, "ESCAPE takes exactly one character")
		}
		escape, _ = utf8.DecodeRuneInString(character.text)
	}
	compiled, ok := compilePattern(literal.text, escape)
	if !ok {
		p.fail(literal.offset, "the pattern ends with its escape character")
	}
	if len(compiled) > MaxPatternLength {
		p.fail(literal.offset, "the pattern has more than %d characters", MaxPatternLength)
	}
	return compiled
}

func (p *parser) sum() expression     { return p.chain(p.product, "+", "-") }
func (p *parser) product() expression { return p.chain(p.signed, "*", "/") }

func (p *parser) chain(operand func() expression, operators ...string) expression {
	result := operand()
	for {
		operator := p.accept(operators...)
		if operator == "" {
			return result
		}
		left := result
		right := operand()
		p.require(left, sortNumber)
		p.require(right, sortNumber)
		result = expression{sortNumber, left.offset, func(lookup lookupFunc) Value {
			return calculate(operator, left.eval(lookup), right.eval(lookup))
		}}
	}
}

func (p *parser) signed() expression {
	offset := p.peek().offset
	sign := p.accept("+", "-")
	if p.peek().kind == tokenNumber {
		// The sign is read with the digits, since the least long has no positive twin.
		text := sign + p.take().text
		v, ok := parseNumber(text)
		if !ok {
			p.fail(offset, "%s is out of range, or is octal with an 8 or 9", text)
		}
		return constant(sortNumber, offset, v)
	}
	if sign == "" {
		return p.primary()
	}
	inner := p.nested(p.signed)
	p.require(inner, sortNumber)
	return expression{sortNumber, offset, func(lookup lookupFunc) Value {
		return calculate(sign, Int(0), inner.eval(lookup))
	}}
}

func (p *parser) primary() expression {
	next := p.peek()
	switch {
	case next.kind == tokenName:
		p.take()
		return expression{sortName, next.offset, func(lookup lookupFunc) Value { return lookup(next.text) }}
	case next.kind == tokenString:
		return constant(sortString, next.offset, String(p.take().text))
	case p.accept("TRUE", "FALSE") != "":
		return constant(sortCondition, next.offset, Bool(next.text == "TRUE"))
	case p.accept("(") != "":
		inner := p.nested(p.or)
		p.expect(")")
		return inner
	case p.accept("NULL") != "":
		p.fail(next.offset, "nothing compares with NULL; write IS NULL or IS NOT NULL")
	}
	p.expected("a name, a value or (")
	return constant(sortName, next.offset, Value{})
}

func constant(s sort, offset int, v Value) expression {
	return expression{s, offset, func(lookupFunc) Value { return v }}
}
