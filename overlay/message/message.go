// Package message holds JXTA messages and their binary format 1. Integers are big-endian, and a str is a u16
// length and UTF-8:
//
//	message: "jxmg" | u8 0 | u16 namespace count | str... | u16 element count | element...
//	element: "jxel" | u8 namespace | u8 flags | str name | [str type] | u32 length | data | [signature element]
//
// Namespaces 0 (empty) and 1 ("jxta") are not listed. Flag 1 says that the type is present, and flag 4 the signature.
package message

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"slices"

	"github.com/jims-mesh/jims/overlay/document"
)

// JXTA is the namespace of the protocols' own elements. Applications use any other.
const JXTA = "jxta"

const (
	typeText = "text/plain;charset=UTF-8"
	typeXML  = "text/xml;charset=UTF-8"
	typeGzip = "application/gzip"
)

// Element is one named part of a message.
type Element struct {
	Namespace, Name string
	Type            string // a MIME type; empty means application/octet-stream
	Data            []byte
	Signature       *Element // carried, never checked
}

// Message is an ordered list of elements, whose names may repeat. Its methods never change it.
type Message []Element

// Text returns a plain text element.
func Text(namespace, name, text string) Element {
	return Element{Namespace: namespace, Name: name, Type: typeText, Data: []byte(text)}
}

// XML returns an element that holds a document.
func XML(namespace, name string, root *document.Element) Element {
	return Element{Namespace: namespace, Name: name, Type: typeXML, Data: []byte(root.String())}
}

// Find returns the first element with the given name.
func (m Message) Find(namespace, name string) (Element, bool) {
	for _, element := range m {
		if element.Name == name && element.Namespace == namespace {
			return element, true
		}
	}
	return Element{}, false
}

// Has reports whether there is an element with the given name.
func (m Message) Has(namespace, name string) bool {
	_, found := m.Find(namespace, name)
	return found
}

// Text returns the data of the first element with the given name.
func (m Message) Text(namespace, name string) string {
	element, _ := m.Find(namespace, name)
	return string(element.Data)
}

// Document parses the first element with the given name, which may be gzipped.
func (m Message) Document(namespace, name string) (*document.Element, error) {
	element, found := m.Find(namespace, name)
	if !found {
		return nil, fmt.Errorf("message has no element %s:%s", namespace, name)
	}
	data := element.Data
	if element.Type == typeGzip {
		reader, err := gzip.NewReader(bytes.NewReader(data))
		if err == nil {
			data, err = io.ReadAll(io.LimitReader(reader, document.MaxSize+1))
		}
		if err != nil {
			return nil, fmt.Errorf("expand element %s: %w", name, err)
		}
	}
	return document.Parse(string(data))
}

// With returns a copy that ends with the given elements, in place of any of the same names.
func (m Message) With(elements ...Element) Message {
	out := make(Message, 0, len(m)+len(elements))
	for _, element := range m {
		if !Message(elements).Has(element.Namespace, element.Name) {
			out = append(out, element)
		}
	}
	return append(out, elements...)
}

// Without returns a copy that lacks the elements with the given names.
func (m Message) Without(namespace string, names ...string) Message {
	return slices.DeleteFunc(slices.Clone(m), func(element Element) bool {
		return element.Namespace == namespace && slices.Contains(names, element.Name)
	})
}

// Size returns the length of the binary form, or a little more.
func (m Message) Size() int {
	const (
		messageOverhead = 9  // the magic, the version and two counts
		elementOverhead = 16 // the magic, the namespace, the flags and up to four lengths
	)
	size := messageOverhead
	for _, element := range m {
		for e := &element; e != nil; e = e.Signature {
			size += elementOverhead + len(e.Namespace) + len(e.Name) + len(e.Type) + len(e.Data)
		}
	}
	return size
}
