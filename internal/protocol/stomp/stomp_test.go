package stomp

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
	"time"
	"unicode/utf8"

	"pgregory.net/rapid"
)

var testLimits = Limits{HeaderBytes: 200, Headers: 4, Body: 20}

func encode(t interface{ Fatal(...any) }, version Version, f Frame, body []byte) string {
	var out strings.Builder
	w := NewWriter(&out)
	w.Version = version
	if err := errors.Join(w.Write(f, bytes.NewReader(body)), w.Flush()); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestBytesOfEachVersion(t *testing.T) {
	f := NewFrame(Message, "a:b", "c:\\\r\n\x00", "absent", "")
	for version, want := range map[Version]string{
		V12: "MESSAGE\na\\cb:c\\c\\\\\\r\\n\ufffd\n\nhi\x00\n",
		V11: "MESSAGE\na\\cb:c\\c\\\\\r\\n\ufffd\n\nhi\x00\n",
		V10: "MESSAGE\na\\cb:c:\\\\r\\n\ufffd\n\nhi\x00\n",
	} {
		if got := encode(t, version, f, []byte("hi")); got != want {
			t.Errorf("%s: got %q, want %q", version, got, want)
		}
	}
}

func TestReadsWhatClientsSend(t *testing.T) {
	r := NewReader(iotest.OneByteReader(strings.NewReader("\n\r\nCONNECT\r\npasscode:a\\b:c\r\n\r\n\x00\r\n"+
		"SEND\nk: first \nk:second\ncontent-length:3\n\n\x00a\x00\x00"+
		"SEND\n\nskipped\x00\nSEND\nk:\\c\n\nplain\x00\n")), testLimits)
	for _, want := range []struct{ header, value, body string }{
		{"passcode", `a\b:c`, ""},
		{"k", " first ", "\x00a\x00"},
		{},
		{"k", ":", "plain"},
	} {
		f, err := r.Next()
		if err != nil || f.Get("other", want.header) != want.value {
			t.Fatalf("got %q, %v; want %q", f, err, want)
		}
		if want.header != "" {
			if body, err := r.ReadBody(); err != nil || string(body) != want.body {
				t.Fatalf("got %q, %v; want %q", body, err, want.body)
			}
		}
	}
	if _, err := r.Next(); !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
}

func TestFaults(t *testing.T) {
	for wire, want := range map[string]error{
		"GET / HTTP/1.1\r\n": ErrMalformed, "SEND\nno colon\n\n\x00": ErrMalformed, "SEND\na:\\t\n\n\x00": ErrMalformed,
		"SEND\na:\\\n\n\x00": ErrMalformed, "SEND\na:\xff\n\n\x00": ErrMalformed, "SEND\na:b\n\x00": ErrMalformed,
		"SEND\ncontent-length:-1\n\n\x00": ErrMalformed, "SEND\ncontent-length:1\n\né\x00": ErrMalformed,
		"SEND\ncontent-length:21\n\n": ErrTooLarge, "SEND\n\n" + strings.Repeat("x", 21): ErrTooLarge,
		"SEND\n" + strings.Repeat("a:b\n", 5): ErrTooLarge, "SEND\na:" + strings.Repeat("x", 200): ErrTooLarge,
		"SEND\na:b\n": io.ErrUnexpectedEOF, "SEND\n\ncut": io.ErrUnexpectedEOF,
		"SEND\ncontent-length:3\n\ncut": io.ErrUnexpectedEOF,
	} {
		r := NewReader(strings.NewReader(wire), testLimits)
		_, err := r.Next()
		if err == nil {
			_, err = r.ReadBody()
		}
		if !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", wire, err, want)
		}
	}
}

func TestALenientReaderOutlastsAnyHeaders(t *testing.T) {
	for _, c := range []struct {
		headers, want string
		omitted       bool
	}{
		{"a:é\xff\x00\nb:\\t\n:nameless\n", `[{a é\xff\x00} {b \t} {ack 1:2} {content-length 1}]`, false},
		{strings.Repeat("a:b\n", 5), "[{a b} {a b} {a b} {a b} {ack 1:2} {content-length 1}]", true},
		{"a:" + strings.Repeat("x", 200) + "\n", "[{ack 1:2} {content-length 1}]", true},
		{"destination:" + strings.Repeat("x", 100<<10) + "\r\nack:0\n", "[{ack 0} {content-length 1}]", true},
	} {
		frames := "MESSAGE\n" + c.headers + "ack:1\\c2\r\ncontent-length:1\n\n\x00\x00RECEIPT\n\n\x00"
		r := NewReader(strings.NewReader(frames), testLimits)
		r.Lenient = true
		f, err := r.Next()
		if err != nil || fmt.Sprint(f.Headers) != c.want || errors.Is(r.Omitted, ErrTooLarge) != c.omitted {
			t.Errorf("%.20q: got %.200v, %v, %v", c.headers, f.Headers, err, r.Omitted)
		}
		if f, err := r.Next(); f.Command != Receipt || err != nil || r.Omitted != nil {
			t.Errorf("%.20q: then came %v, %v, %v", c.headers, f, err, r.Omitted)
		}
	}
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.StringMatching(`[a:\\\r\n cé]{1,6}`)
		body := rapid.SliceOfN(rapid.Byte(), 0, 20).Draw(t, "body")
		f := NewFrame(Send, text.Draw(t, "name"), text.Draw(t, "value"), "content-length", strconv.Itoa(len(body)))
		r := NewReader(strings.NewReader(encode(t, V12, f, body)), testLimits)
		got, err := r.Next()
		gotBody, bodyErr := r.ReadBody()
		if err != nil || bodyErr != nil || !reflect.DeepEqual(got, f) || !bytes.Equal(gotBody, body) {
			t.Fatalf("%q %q %v %v", got, gotBody, err, bodyErr)
		}
	})
}

func TestNegotiation(t *testing.T) {
	for offer, want := range map[string]Version{"": V10, "1.0,1.1": V11, "1.2, 1.0,2.0": V12, "2.0": ""} {
		if got, ok := Negotiate(offer); got != want || ok != (want != "") {
			t.Errorf("%q: got %q", offer, got)
		}
	}
	peer, err := ParseHeartBeat("0,3000")
	if got := (HeartBeat{time.Second, time.Second}).Agree(peer); err != nil || got.String() != "3000,0" {
		t.Error(got, err)
	}
	if _, err := ParseHeartBeat("5"); err == nil {
		t.Error("one number passed")
	}
}

func FuzzReader(f *testing.F) {
	f.Add("SEND\r\na\\c:b\\n\r\ncontent-length:1\r\n\r\n\x00\x00\nACK\n\nx\x00")
	f.Fuzz(func(t *testing.T, wire string) {
		for r := NewReader(strings.NewReader(wire), testLimits); ; {
			frame, err := r.Next()
			if err != nil {
				return
			}
			body, err := r.ReadBody()
			if err != nil {
				return
			}
			again, err := NewReader(strings.NewReader(encode(t, V12, frame, body)), Limits{1000, 4, 20}).Next()
			changed := escapes(V12, frame.Command) && !reflect.DeepEqual(again, frame)
			if err != nil || len(body) > 20 || changed {
				t.Fatalf("%q became %q, %v", frame, again, err)
			}
		}
	})
}

// FuzzLenientReader asks for bounded text whatever comes, and for no change to a frame that is sound.
func FuzzLenientReader(f *testing.F) {
	f.Add("MESSAGE\r\na\\c:b\\n\r\nack:1\n\n\x00")
	f.Add("MESSAGE\na:\xff\x00\\\n" + strings.Repeat("ack:1\n", 40) + "\n\x00")
	f.Fuzz(func(t *testing.T, wire string) {
		lenient := NewReader(strings.NewReader(wire), testLimits)
		lenient.Lenient = true
		got, err := lenient.Next()
		want, strictErr := NewReader(strings.NewReader(wire), testLimits).Next()
		if strictErr == nil && (err != nil || lenient.Omitted != nil || !reflect.DeepEqual(got, want)) {
			t.Fatalf("%q became %q, %v, %v", want, got, err, lenient.Omitted)
		}
		text := fmt.Sprint(got.Headers)
		tooMany := len(got.Headers) > testLimits.Headers+len(vitalHeaders)
		if tooMany || !utf8.ValidString(text) || strings.Contains(text, "\x00") {
			t.Fatalf("got %q", got)
		}
	})
}
