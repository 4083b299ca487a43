package selector

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

type tokenKind uint8

const (
	tokenEnd    tokenKind = iota
	tokenSymbol           // an operator, a bracket or a keyword in capitals
	tokenName
	tokenString
	tokenNumber
)

type token struct {
	kind   tokenKind
	text   string
	offset int
}

var (
	keywords = []string{"AND", "BETWEEN", "ESCAPE", "FALSE", "IN", "IS", "LIKE", "NOT", "NULL", "OR", "TRUE"}
	symbols  = []string{"<>", "<=", ">=", "<", ">", "=", "+", "-", "*", "/", "(", ")", ","}
	// borrowed are the operators of other languages that people reach for.
	borrowed = map[string]string{"==": "=", "!=": "<>", "&&": "AND", "||": "OR"}
	// numeral is Java's syntax for number literals.
	numeral = regexp.MustCompile(`^(?:` +
		`0[xX][0-9a-fA-F]+[lL]?|` + // hexadecimal
		`[0-9]+[lL]|` + // long
		`(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?[fFdD]?)`) // any other
)

func scan(text string) ([]token, error) {
	var tokens []token
	offset := 0
	for {
		rest := strings.TrimLeftFunc(text[offset:], unicode.IsSpace)
		offset = len(text) - len(rest)
		if rest == "" {
			return append(tokens, token{kind: tokenEnd, offset: offset}), nil
		}
		next, length, fault := scanOne(rest)
		if fault != "" {
			return nil, errorAt(text, offset, "%s", fault)
		}
		next.offset = offset
		tokens = append(tokens, next)
		offset += length
	}
}

func scanOne(rest string) (next token, length int, fault string) {
	first, _ := utf8.DecodeRuneInString(rest)
	switch {
	case first == '\'':
		return scanQuoted(rest, tokenString)
	case first == '"':
		return scanQuoted(rest, tokenName)
	case startsName(first):
		length = len(rest) - len(strings.TrimLeftFunc(rest, continuesName))
		word := rest[:length]
		if upper := strings.ToUpper(word); len(upper) == length && slices.Contains(keywords, upper) {
			return token{kind: tokenSymbol, text: upper}, length, ""
		}
		return token{kind: tokenName, text: word}, length, ""
	}
	if number := numeral.FindString(rest); number != "" {
		if after, _ := utf8.DecodeRuneInString(rest[len(number):]); continuesName(after) || after == '.' {
			return next, 0, "this is not a number; put a string in single quotes"
		}
		return token{kind: tokenNumber, text: number}, len(number), ""
	}
	if pair := rest[:min(2, len(rest))]; borrowed[pair] != "" {
		return next, 0, "write " + borrowed[pair] + " in place of " + pair
	}
	for _, symbol := range symbols {
		if strings.HasPrefix(rest, symbol) {
			return token{kind: tokenSymbol, text: symbol}, len(symbol), ""
		}
	}
	return next, 0, "unexpected character " + strconv.QuoteRune(first)
}

// scanQuoted reads up to the closing quote; a doubled quote stands for itself.
func scanQuoted(rest string, kind tokenKind) (next token, length int, fault string) {
	quote := rest[:1]
	for end := 1; ; end++ {
		found := strings.Index(rest[end:], quote)
		if found < 0 {
			return next, 0, "this quote is never closed"
		}
		end += found + 1
		if !strings.HasPrefix(rest[end:], quote) {
			return token{kind: kind, text: strings.ReplaceAll(rest[1:end-1], quote+quote, quote)}, end, ""
		}
	}
}

func startsName(r rune) bool {
	return unicode.IsLetter(r) || unicode.In(r, unicode.Sc, unicode.Pc, unicode.Nl)
}

func continuesName(r rune) bool {
	return startsName(r) || unicode.IsDigit(r) || unicode.IsMark(r)
}

// parseNumber reads a numeral with an optional sign.
func parseNumber(text string) (Value, bool) {
	if !strings.ContainsAny(text, "xX") && strings.ContainsAny(text, ".eEfFdD") {
		f, err := strconv.ParseFloat(strings.TrimRight(text, "fFdD"), 64)
		return Float(f), err == nil
	}
	i, err := strconv.ParseInt(strings.TrimRight(text, "lL"), 0, 64)
	return Int(i), err == nil
}
