// Package document reads and writes the XML that JXTA uses: a tree of named elements, whose names are compared
// literally, prefix and all.
package document

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
)

// Limits on what Parse accepts.
const (
	MaxSize     = 1 << 20
	MaxDepth    = 32
	MaxElements = 8192
)

// Element is an XML element. Its reading methods accept a nil receiver, so that look-ups can be chained.
type Element struct {
	Name       string
	Text       string // without surrounding white space
	Attributes []Attribute
	Children   []*Element
}

// Attribute is an XML attribute.
type Attribute struct {
	Name, Value string
}

// New returns an element with the given children, leaving out those that are nil.
func New(name string, children ...*Element) *Element {
	return (&Element{Name: name}).Add(children...)
}

// Text returns an element that holds text, or nil if the text is empty.
func Text[S ~string](name string, text S) *Element {
	if text == "" {
		return nil
	}
	return &Element{Name: name, Text: string(text)}
}

// Number returns an element that holds a decimal number.
func Number[N ~int | ~int32 | ~int64](name string, n N) *Element {
	return Text(name, strconv.FormatInt(int64(n), 10))
}

// Add appends the children that are not nil, and returns e.
func (e *Element) Add(children ...*Element) *Element {
	for _, child := range children {
		if child != nil {
			e.Children = append(e.Children, child)
		}
	}
	return e
}

// All returns the children with the given name.
func (e *Element) All(name string) []*Element {
	if e == nil {
		return nil
	}
	var found []*Element
	for _, child := range e.Children {
		if child.Name == name {
			found = append(found, child)
		}
	}
	return found
}

// Child returns the first child with the given name, or nil.
func (e *Element) Child(name string) *Element {
	if all := e.All(name); len(all) > 0 {
		return all[0]
	}
	return nil
}

// Get returns the text of the first child with the given name.
func (e *Element) Get(name string) string {
	if child := e.Child(name); child != nil {
		return child.Text
	}
	return ""
}

// Int returns the 32-bit number in the first child with the given name, or zero.
func (e *Element) Int(name string) int {
	n, err := strconv.ParseInt(e.Get(name), 10, 32)
	if err != nil {
		return 0
	}
	return int(n)
}

// Attribute returns the value of the attribute with the given name.
func (e *Element) Attribute(name string) string {
	if e == nil {
		return ""
	}
	for _, attribute := range e.Attributes {
		if attribute.Name == name {
			return attribute.Value
		}
	}
	return ""
}

// Is reports whether e exists and has the given name.
func (e *Element) Is(name string) bool {
	return e != nil && e.Name == name
}

// String returns e as a complete document, or "" for nil. It has the declaration that JXSE, the Java JXTA, needs.
func (e *Element) String() string {
	if e == nil {
		return ""
	}
	var out strings.Builder
	out.WriteString(`<?xml version="1.0" encoding="UTF-8"?>` + "\n<!DOCTYPE " + e.Name + ">\n")
	e.write(&out, ` xmlns:jxta="http://jxta.org"`)
	return out.String()
}

func (e *Element) write(out *strings.Builder, namespace string) {
	out.WriteString("<" + e.Name + namespace)
	for _, attribute := range e.Attributes {
		out.WriteString(" " + attribute.Name + `="`)
		escape(out, attribute.Value, true)
		out.WriteByte('"')
	}
	if e.Text == "" && len(e.Children) == 0 {
		out.WriteString("/>")
		return
	}
	out.WriteByte('>')
	escape(out, e.Text, false)
	for _, child := range e.Children {
		child.write(out, "")
	}
	out.WriteString("</" + e.Name + ">")
}

// escape uses only the references that JXSE decodes, and replaces what XML cannot hold.
func escape(out *strings.Builder, text string, quoted bool) {
	for i, r := range text {
		switch {
		case r == '&':
			out.WriteString("&amp;")
		case r == '<':
			out.WriteString("&lt;")
		case r == '>' && strings.HasSuffix(text[:i], "]]"):
			out.WriteString("&gt;")
		case r == '\r', r == '"' && quoted:
			out.WriteString("&#" + strconv.Itoa(int(r)) + ";")
		case r < ' ' && r != '\n' && r != '\t', r == 0xFFFE, r == 0xFFFF:
			out.WriteRune('\uFFFD')
		default:
			out.WriteRune(r)
		}
	}
}

// Parse reads a document. Attributes with a prefix, such as xml:space and namespace declarations, are dropped.
func Parse(text string) (*Element, error) {
	if len(text) > MaxSize {
		return nil, fmt.Errorf("XML document of %d bytes is over the limit of %d", len(text), MaxSize)
	}
	decoder := xml.NewDecoder(strings.NewReader(text))
	var open []*Element
	var texts [][]byte
	count := 0
	for {
		token, err := decoder.RawToken()
		if errors.Is(err, io.EOF) {
			return nil, errors.New("XML document ends before its root element does")
		} else if err != nil {
			return nil, err
		}
		top := len(open) - 1
		switch token := token.(type) {
		case xml.StartElement:
			count++
			if count > MaxElements || len(open) == MaxDepth {
				return nil, fmt.Errorf("XML document is over the limit of %d levels or %d elements",
					MaxDepth, MaxElements)
			}
			open = append(open, start(token))
			texts = append(texts, nil)
		case xml.CharData:
			if top >= 0 {
				texts[top] = append(texts[top], token...)
			}
		case xml.EndElement:
			if top < 0 || open[top].Name != literal(token.Name) {
				return nil, fmt.Errorf("XML end tag %.40q matches no start tag", literal(token.Name))
			}
			open[top].Text = strings.Trim(string(texts[top]), " \t\r\n")
			if top == 0 {
				return open[0], nil
			}
			open[top-1].Add(open[top])
			open, texts = open[:top], texts[:top]
		}
	}
}

func start(token xml.StartElement) *Element {
	element := &Element{Name: literal(token.Name)}
	for _, attribute := range token.Attr {
		if attribute.Name.Space == "" {
			element.Attributes = append(element.Attributes, Attribute{attribute.Name.Local, attribute.Value})
		}
	}
	return element
}

func literal(name xml.Name) string {
	if name.Space == "" {
		return name.Local
	}
	return name.Space + ":" + name.Local
}
