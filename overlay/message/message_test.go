package message

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"reflect"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/overlay/document"
)

var sample = Message{
	Text(JXTA, "A", "hi"),
	{Namespace: "app", Name: "B", Data: []byte{1}, Signature: &Element{Name: "S"}},
}

const golden = "jxmg\x00\x00\x01\x00\x03app\x00\x02" +
	"jxel\x01\x01\x00\x01A\x00\x18text/plain;charset=UTF-8\x00\x00\x00\x02hi" +
	"jxel\x02\x04\x00\x01B\x00\x00\x00\x01\x01" + "jxel\x00\x00\x00\x01S\x00\x00\x00\x00"

func TestGolden(t *testing.T) {
	if got, err := sample.MarshalBinary(); err != nil || string(got) != golden {
		t.Fatalf("%q, %v", got, err)
	}
	if got, err := Read(strings.NewReader(golden)); err != nil || !reflect.DeepEqual(got, sample) {
		t.Fatalf("%+v, %v", got, err)
	}
}

func TestCutMessageIsNotACleanEnd(t *testing.T) {
	for n := 1; n < len(golden); n++ {
		if _, err := Read(strings.NewReader(golden[:n])); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Fatalf("cut at %d: %v", n, err)
		}
	}
}

func TestLimits(t *testing.T) {
	for _, m := range []Message{
		{{Data: make([]byte, MaxSize)}},
		make(Message, MaxElements+1),
		{{Name: strings.Repeat("x", maxString+1)}},
	} {
		if _, err := m.MarshalBinary(); !errors.Is(err, ErrTooLarge) {
			t.Errorf("got %v", err)
		}
	}
	const hugeElement = "jxmg\x00\x00\x00\x00\x01jxel\x00\x00\x00\x00\xff\xff\xff\xff"
	if _, err := Read(strings.NewReader(hugeElement)); !errors.Is(err, ErrTooLarge) {
		t.Errorf("an element of 4 GiB: %v", err)
	}
}

func TestGzipExpansionIsLimited(t *testing.T) {
	for size, fits := range map[int]bool{1000: true, document.MaxSize: false} {
		var packed bytes.Buffer
		writer := gzip.NewWriter(&packed)
		_, _ = io.WriteString(writer, "<a>"+strings.Repeat("x", size)+"</a>")
		writer.Close()
		m := Message{{Name: "z", Type: typeGzip, Data: packed.Bytes()}}
		if _, err := m.Document("", "z"); (err == nil) != fits {
			t.Errorf("%d bytes: %v", size, err)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add([]byte(golden))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Read(bytes.NewReader(data))
		if err != nil {
			return
		}
		encoded, err := m.MarshalBinary()
		if err != nil || len(encoded) > m.Size() {
			t.Fatalf("%d bytes, but Size is %d; %v", len(encoded), m.Size(), err)
		}
		if again, err := Read(bytes.NewReader(encoded)); err != nil || !reflect.DeepEqual(again, m) {
			t.Fatalf("%+v became %+v, %v", m, again, err)
		}
		for _, element := range m {
			_, _ = m.Document(element.Namespace, element.Name)
		}
	})
}
