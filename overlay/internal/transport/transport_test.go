package transport

import (
	"bufio"
	"bytes"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/overlay/message"
)

func reader(text string) *bufio.Reader { return bufio.NewReader(strings.NewReader(text)) }

const emptyMessage = "jxmg\x00\x00\x00\x00\x00"

func TestGolden(t *testing.T) {
	welcome := Welcome{"tcp://a:1", "tcp://b:0", "urn:jxta:uuid-AB03", false}
	if got := welcome.String(); got != "JXTAHELLO tcp://a:1 tcp://b:0 urn:jxta:uuid-AB03 0 1.1\r\n" {
		t.Errorf("%q", got)
	}
	want := "\x0ccontent-type\x00\x16application/x-jxta-msg" +
		"\x0econtent-length\x00\x08\x00\x00\x00\x00\x00\x00\x01\x02\x00"
	if got := string(packageHeader(258)); got != want || len(got) != 63 {
		t.Errorf("%q", got)
	}
}

func TestWelcomeVersions(t *testing.T) {
	for tail, sound := range map[string]bool{
		"1 1.1":   true,
		"1 0 3.0": true,
		"1 3.0":   false,
		"1 0 1.1": false,
		"1  1.1":  false,
	} {
		welcome, err := ReadWelcome(reader("JXTAHELLO tcp://a:1 tcp://b:0 urn:jxta:uuid-AB03 " + tail + "\r\n"))
		if (err == nil) != sound || welcome.NoPropagate != sound {
			t.Errorf("%q: %+v, %v", tail, welcome, err)
		}
	}
}

func TestPackages(t *testing.T) {
	header := string(packageHeader(len(emptyMessage)))
	for text, sound := range map[string]bool{
		"\x01x\x00\x01y" + header + emptyMessage:                               true,
		string(packageHeader(len(emptyMessage)+3)) + emptyMessage + "sig":      true,
		strings.Replace(header, "x-jxta-msg", "x-jxta-xyz", 1) + emptyMessage:  false,
		strings.Repeat("\x01x\x00\x01y", maxHeaders) + header + emptyMessage:   false,
		string(packageHeader(message.MaxSize+1)) + emptyMessage:                false,
		string(packageHeader(len(emptyMessage)-1)) + emptyMessage + "overflow": false,
	} {
		if _, err := ReadPackage(reader(text)); (err == nil) != sound {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestHostPort(t *testing.T) {
	for text, want := range map[string]string{
		"tcp://host":        "host:9701",
		"http://host":       "host:9700",
		"tcp://[::1]:5/a/b": "[::1]:5",
		"tcp://[::1]":       "[::1]:9701",
		"tcp://host:0":      "",
		"tcp://host:70000":  "",
		"tcp://:1":          "",
		"cbjx://host":       "",
		"host:9701":         "",
		"http://a@b:1":      "",
	} {
		address, _ := ParseAddress(text)
		if got, _ := address.HostPort(); got != want {
			t.Errorf("%s: %q", text, got)
		}
	}
}

func TestBadHTTPRequestsStartNoConnection(t *testing.T) {
	server := NewHTTPServer("urn:jxta:uuid-AB03", func(Conn) { t.Error("a connection was started") })
	for _, request := range []*http.Request{
		httptest.NewRequest(http.MethodGet, "/favicon.ico", nil),
		httptest.NewRequest(http.MethodGet, "/uuid-CD03?1", nil),
		httptest.NewRequest(http.MethodPost, "/", strings.NewReader(emptyMessage)),
		httptest.NewRequest(http.MethodPut, "/", nil),
	} {
		response := httptest.NewRecorder()
		server.Handler.ServeHTTP(response, request)
		if response.Code/100 != 4 {
			t.Errorf("%s %s: %d", request.Method, request.URL, response.Code)
		}
	}
}

func FuzzStream(f *testing.F) {
	const hello = "JXTAHELLO tcp://a:1/s/p tcp://b:0 urn:jxta:uuid-AB03 0 1.1\r\n"
	f.Add([]byte(hello + string(packageHeader(len(emptyMessage))) + emptyMessage))
	f.Fuzz(func(_ *testing.T, data []byte) {
		r := bufio.NewReader(bytes.NewReader(data))
		welcome, err := ReadWelcome(r)
		call(welcome.Public, welcome.Destination)
		for err == nil {
			_, err = ReadPackage(r)
		}
	})
}
