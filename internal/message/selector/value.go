package selector

import (
	"fmt"
	"strconv"
	"strings"
)

type kind uint8

const (
	kindNull kind = iota
	kindBool
	kindInt
	kindFloat
	kindString
	kindText
)

// Value is a header or property as a selector sees it. The zero Value is null.
type Value struct {
	kind    kind
	boolean bool
	integer int64
	float   float64
	text    string
}

// Null is the value of something absent.
func Null() Value { return Value{} }

// Bool is a boolean.
func Bool(b bool) Value { return Value{kind: kindBool, boolean: b} }

// Int is an exact number.
func Int(i int64) Value { return Value{kind: kindInt, integer: i} }

// Float is an approximate number.
func Float(f float64) Value { return Value{kind: kindFloat, float: f} }

// String is a string that never equals a number or a boolean.
func String(s string) Value { return Value{kind: kindString, text: s} }

// Text is a STOMP header with no declared type. It is a number or a boolean where the selector uses it
// as one and it reads as one, and otherwise a string.
func Text(s string) Value { return Value{kind: kindText, text: s} }

// Property gives a header's text the type that a property-types header, such as
// "count=long,ok=boolean", declares for its name. With no usable declaration it is Text.
func Property(name, text, propertyTypes string) Value {
	for declaration := range strings.SplitSeq(propertyTypes, ",") {
		declared, typeName, _ := strings.Cut(declaration, "=")
		if strings.TrimSpace(declared) == name {
			if v, err := Typed(text, strings.TrimSpace(typeName)); err == nil {
				return v
			}
		}
	}
	return Text(text)
}

// Typed reads text as one of the JMS property types.
func Typed(text, typeName string) (Value, error) {
	v := Value{}
	switch typeName {
	case "string":
		v = String(text)
	case "boolean":
		v = Text(text).asBool()
	case "byte":
		v = sizedInt(text, 8)
	case "short":
		v = sizedInt(text, 16)
	case "int":
		v = sizedInt(text, 32)
	case "long":
		v = sizedInt(text, 64)
	case "float", "double":
		if f, err := strconv.ParseFloat(text, 64); err == nil {
			v = Float(f)
		}
	default:
		return v, fmt.Errorf("%q is not a property type: "+
			"use boolean, byte, short, int, long, float, double or string", typeName)
	}
	if v.kind == kindNull {
		return v, fmt.Errorf("%q is not of type %s", text, typeName)
	}
	return v, nil
}

func sizedInt(text string, bits int) Value {
	if i, err := strconv.ParseInt(text, 10, bits); err == nil {
		return Int(i)
	}
	return Value{}
}

func (v Value) isNumber() bool { return v.kind == kindInt || v.kind == kindFloat }
func (v Value) isString() bool { return v.kind == kindString || v.kind == kindText }

// asNumber returns null when v cannot be used as a number.
func (v Value) asNumber() Value {
	if v.isNumber() {
		return v
	}
	if v.kind != kindText {
		return Value{}
	}
	text := strings.TrimSpace(v.text)
	if n := sizedInt(text, 64); n.kind == kindInt {
		return n
	}
	// ParseFloat alone would also take words such as "inf" and "nan".
	if strings.Trim(text, "0123456789+-.eE") == "" {
		if f, err := strconv.ParseFloat(text, 64); err == nil {
			return Float(f)
		}
	}
	return Value{}
}

// asBool returns null when v cannot be used as a boolean.
func (v Value) asBool() Value {
	switch {
	case v.kind == kindBool:
		return v
	case v.kind == kindText && strings.EqualFold(v.text, "true"):
		return Bool(true)
	case v.kind == kindText && strings.EqualFold(v.text, "false"):
		return Bool(false)
	}
	return Value{}
}

func (v Value) toFloat() float64 {
	if v.kind == kindInt {
		return float64(v.integer)
	}
	return v.float
}

// truth is ordered so that AND is min and OR is max.
type truth int8

const (
	no      truth = -1
	unknown truth = 0
	yes     truth = 1
)

func (v Value) truth() truth {
	b := v.asBool()
	switch {
	case b.kind == kindNull:
		return unknown
	case b.boolean:
		return yes
	}
	return no
}

func (t truth) value() Value {
	if t == unknown {
		return Value{}
	}
	return Bool(t == yes)
}
