package transport

import (
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/message"
)

const relayRequest = "connect,3600000,keep,true"

func TestPollsNameTheRelayUntilItRefuses(t *testing.T) {
	response := func(text string) message.Message { return message.Message{message.Text("relay", "response", text)} }
	answers := []message.Message{
		response("connected"),
		{message.Text("app", "text", "hello")},
		response("disconnected"),
		{},
	}
	pending, polled := make(chan []byte, len(answers)), make(chan string, len(answers))
	for _, answer := range answers {
		encoded, err := answer.MarshalBinary()
		if err != nil {
			t.Fatal(err)
		}
		pending <- encoded
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/" {
			_, _ = io.WriteString(w, "uuid-AB03")
			return
		}
		polled <- strings.SplitN(r.URL.RawQuery, ",", 3)[2]
		_, _ = w.Write(<-pending)
	}))
	defer server.Close()
	address := Address{"http", server.Listener.Addr().String(), names.Relay, relayRequest}
	conn, err := Dial(t.Context(), Options{Self: "urn:jxta:uuid-CD03"}, address)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	relay := Scoped(server.URL, names.Relay, relayRequest)
	for i, want := range []string{relay, relay, relay, server.URL} {
		if _, err := conn.Read(); err != nil {
			t.Fatal(err)
		}
		if got := <-polled; got != want {
			t.Errorf("poll %d is for %s, want %s", i, got, want)
		}
	}
}

// Were every poll a call, the relay's answer would end it and so bring on the next, without end.
func TestResumedPollCallsNoService(t *testing.T) {
	heard := make(chan []string)
	var accepted Conn
	server := NewHTTPServer("urn:jxta:uuid-AB03", func(conn Conn) {
		accepted = conn
		go func() {
			var called []string
			for m, err := conn.Read(); err == nil; m, err = conn.Read() {
				called = append(called, m.Text(message.JXTA, names.DestinationAddress))
			}
			heard <- called
		}()
	})
	first := Scoped("http://host:9700", names.Relay, "first")
	resumed := Scoped("http://host:9700", names.Relay, "resumed")
	for _, destination := range []string{first, resumed} {
		request := httptest.NewRequest(http.MethodGet, "/uuid-CD03?1,1,"+destination, nil)
		if destination == resumed {
			request.Header.Set(resumeHeader, "1")
		}
		response := httptest.NewRecorder()
		server.Handler.ServeHTTP(response, request)
		if response.Code != http.StatusOK {
			t.Fatalf("%s: status %d", destination, response.Code)
		}
	}
	accepted.Close()
	if called := <-heard; !slices.Equal(called, []string{first}) {
		t.Errorf("called %q", called)
	}
}
