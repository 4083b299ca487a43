package overlay_test

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/internal/transport"
	"github.com/jims-mesh/jims/overlay/message"
)

const captures = "../../shared/jxta/captures"

// TestCapturedStreamsParse reads traffic between JXSE 2.5 peers, down to the innermost advertisement.
func TestCapturedStreamsParse(t *testing.T) {
	streams, _ := filepath.Glob(captures + "/*.streams/*.bin")
	if len(streams) == 0 {
		if os.Getenv("CI") == "true" {
			t.Fatalf("no captures in %s", captures)
		}
		t.Skipf("no captures in %s", captures)
	}
	messages, documents := 0, 0
	for _, name := range streams {
		data := must(os.ReadFile(name))
		for _, m := range readStream(t, name, data) {
			messages++
			for _, element := range m {
				if strings.HasPrefix(element.Type, "text/xml") || element.Type == "application/gzip" {
					root := must(message.Message{element}.Document(element.Namespace, element.Name))
					documents += checkDocument(t, root)
				}
			}
			if bytes.HasPrefix(data, []byte("JXTAHELLO")) && !bytes.Contains(data, must(m.MarshalBinary())) {
				t.Errorf("%s: a message is written differently from how JXSE wrote it", name)
			}
		}
	}
	magics := 0
	for _, name := range streams {
		magics += bytes.Count(must(os.ReadFile(name)), []byte("jxmg"))
	}
	if messages != magics {
		t.Errorf("%d of %d messages were read", messages, magics)
	}
	t.Logf("%d streams, %d messages, %d documents", len(streams), messages, documents)
}

func readStream(t *testing.T, name string, data []byte) (messages []message.Message) {
	r := bufio.NewReader(bytes.NewReader(data))
	collect := func(read func() (message.Message, error)) {
		for {
			m, err := read()
			if errors.Is(err, io.EOF) {
				return
			} else if err != nil {
				t.Fatalf("%s, message %d: %v", name, len(messages), err)
			}
			messages = append(messages, m)
		}
	}
	if bytes.HasPrefix(data, []byte("JXTAHELLO")) {
		must(transport.ReadWelcome(r))
		collect(func() (message.Message, error) { return transport.ReadPackage(r) })
		return messages
	}
	for _, err := r.Peek(1); err == nil; _, err = r.Peek(1) {
		header, body := readHTTP(r, bytes.HasPrefix(data, []byte("HTTP/")))
		if header.Get("Content-Type") == "application/x-jxta-msg" {
			collect(func() (message.Message, error) { return message.Read(body) })
		}
	}
	return messages
}

// readHTTP ignores an error in the body, because a capture may end during a poll.
func readHTTP(r *bufio.Reader, isResponse bool) (http.Header, io.Reader) {
	if isResponse {
		response := must(http.ReadResponse(r, nil)) //nolint:bodyclose // read to its end
		body, _ := io.ReadAll(response.Body)
		return response.Header, bytes.NewReader(body)
	}
	request := must(http.ReadRequest(r))
	return request.Header, bytes.NewReader(must(io.ReadAll(request.Body)))
}

func checkDocument(t *testing.T, root *document.Element) (count int) {
	var err error
	var visit func(*document.Element)
	visit = func(e *document.Element) {
		switch e.Name {
		case "jxta:PA":
			_, err = adv.ParsePeer(e)
		case "jxta:RA":
			_, err = adv.ParseRoute(e)
		case "jxta:RdvAdvertisement":
			_, err = adv.ParseRendezvous(e)
		case "jxta:PipeAdvertisement":
			_, err = adv.ParsePipe(e)
		}
		if err != nil {
			t.Fatalf("%v in %s", err, e)
		}
		if strings.HasPrefix(e.Text, "<?xml") {
			count += checkDocument(t, must(document.Parse(e.Text)))
		}
		for _, child := range e.Children {
			visit(child)
		}
	}
	visit(root)
	return count + 1
}
