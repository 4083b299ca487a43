package message

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

// Limits on one message. A service takes a little less, since headers are added on the way.
const (
	MaxSize     = 256 << 10
	MaxElements = 1024

	maxString     = 32767
	maxNamespaces = 255
)

// ErrTooLarge reports a message over one of the limits.
var ErrTooLarge = errors.New(
	"JXTA message is over the limit of 256 KiB, 1024 elements, 253 namespaces or 32767 bytes in a name")

const (
	hasType      = 0x01
	hasSignature = 0x04
)

// MarshalBinary returns the message in binary format 1.
func (m Message) MarshalBinary() ([]byte, error) {
	namespaces := []string{"", JXTA}
	for _, element := range m {
		if element.Signature != nil && element.Signature.Signature != nil {
			return nil, errors.New("a signature element cannot itself be signed")
		}
		for e := &element; e != nil; e = e.Signature {
			if max(len(e.Namespace), len(e.Name), len(e.Type)) > maxString {
				return nil, ErrTooLarge
			}
			if !slices.Contains(namespaces, e.Namespace) {
				namespaces = append(namespaces, e.Namespace)
			}
		}
	}
	if len(m) > MaxElements || len(namespaces) > maxNamespaces {
		return nil, ErrTooLarge
	}
	out := append(make([]byte, 0, m.Size()), "jxmg\x00"...)
	out = binary.BigEndian.AppendUint16(out, uint16(len(namespaces)-2))
	for _, namespace := range namespaces[2:] {
		out = appendString(out, namespace)
	}
	out = binary.BigEndian.AppendUint16(out, uint16(len(m)))
	for _, element := range m {
		out = appendElement(out, element, namespaces)
	}
	if len(out) > MaxSize {
		return nil, ErrTooLarge
	}
	return out, nil
}

func appendElement(out []byte, e Element, namespaces []string) []byte {
	var flags byte
	if e.Type != "" {
		flags |= hasType
	}
	if e.Signature != nil {
		flags |= hasSignature
	}
	out = append(append(out, "jxel"...), byte(slices.Index(namespaces, e.Namespace)), flags)
	out = appendString(out, e.Name)
	if e.Type != "" {
		out = appendString(out, e.Type)
	}
	out = append(binary.BigEndian.AppendUint32(out, uint32(len(e.Data))), e.Data...)
	if e.Signature != nil {
		out = appendElement(out, *e.Signature, namespaces)
	}
	return out
}

func appendString(out []byte, s string) []byte {
	return append(binary.BigEndian.AppendUint16(out, uint16(len(s))), s...)
}

// Read reads one message and no byte more. It returns io.EOF if the input ends before the message begins.
func Read(r io.Reader) (Message, error) {
	var magic [5]byte
	if _, err := io.ReadFull(r, magic[:]); err != nil {
		return nil, err
	}
	if string(magic[:]) != "jxmg\x00" {
		return nil, fmt.Errorf("%q does not begin a JXTA message of format 1", magic)
	}
	d := decoder{from: r, left: MaxSize - uint32(len(magic)), namespaces: []string{"", JXTA}}
	for n := d.count(maxNamespaces - 2); n > 0; n-- {
		d.namespaces = append(d.namespaces, d.string())
	}
	var m Message
	for n := d.count(MaxElements); n > 0 && d.err == nil; n-- {
		m = append(m, d.element(hasType|hasSignature))
	}
	if d.err != nil {
		return nil, d.err
	}
	return m, nil
}

// decoder keeps its first error, and yields zeros from then on.
type decoder struct {
	from       io.Reader
	left       uint32
	namespaces []string
	err        error
}

func (d *decoder) fail(err error) {
	if d.err == nil {
		d.err = err
	}
}

func (d *decoder) bytes(n uint32) []byte {
	if n > d.left {
		d.fail(ErrTooLarge)
	}
	if d.err != nil || n == 0 {
		return nil
	}
	d.left -= n
	data := make([]byte, n)
	if _, err := io.ReadFull(d.from, data); errors.Is(err, io.EOF) {
		d.fail(io.ErrUnexpectedEOF)
	} else if err != nil {
		d.fail(err)
	}
	return data
}

func (d *decoder) number(width uint32) (n uint32) {
	for _, b := range d.bytes(width) {
		n = n<<8 | uint32(b)
	}
	return n
}

func (d *decoder) count(limit uint32) uint32 {
	n := d.number(2)
	if n > limit {
		d.fail(ErrTooLarge)
		return 0
	}
	return n
}

func (d *decoder) string() string {
	return string(d.bytes(d.count(maxString)))
}

func (d *decoder) element(allowedFlags uint32) Element {
	magic := d.bytes(4)
	namespace := d.number(1)
	flags := d.number(1)
	if !bytes.Equal(magic, []byte("jxel")) || int(namespace) >= len(d.namespaces) || flags&^allowedFlags != 0 {
		d.fail(fmt.Errorf("bad JXTA element: magic %q, namespace %d, flags %#x", magic, namespace, flags))
		return Element{}
	}
	e := Element{Namespace: d.namespaces[namespace], Name: d.string()}
	if flags&hasType != 0 {
		e.Type = d.string()
	}
	e.Data = d.bytes(d.number(4))
	if flags&hasSignature != 0 {
		e.Signature = new(d.element(hasType))
	}
	return e
}
