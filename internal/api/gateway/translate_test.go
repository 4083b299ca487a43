package gateway

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"pgregory.net/rapid"

	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

var providers = []string{config.ActiveMQ, config.RabbitMQ, "other"}

func newTranslator(provider string) *translator {
	return &translator{
		settings: config.Gateway{Name: "main", Provider: provider, ClientID: "c"},
		node:     identity.New().ID(),
		keys:     []identity.NetworkKey{identity.NewNetworkKey()},
	}
}

func TestRename(t *testing.T) {
	for _, c := range [][4]string{
		{"/queue/a", "/queue/a", "/amq/queue/b", "/amq/queue/b"},
		{"/topic/a.b.c", "/topic/a.>", "/topic/x.y.>", "/topic/x.y.b.c"},
		{"/topic/a", "/topic/a.>", "/topic/x.>", "/topic/x"},
		{"/topic/a.b.high", "/topic/a.*.high", "/topic/*.high", "/topic/b.high"},
		{"/topic/a", "/topic/a.>", "/topic/>", ""},
		{"/topic/a.b,queue://pay", "/topic/a.>", "/topic/a.>", ""},
		{"/topic/a.b@node", "/topic/a.>", "/topic/a.>", ""},
		{"/queue/a.b", "/topic/a.>", "/topic/a.>", ""},
	} {
		if got, err := rename(c[0], c[1], c[2]); got != c[3] || (err != nil) != (c[3] == "") {
			t.Errorf("%q: got %q, %v", c, got, err)
		}
	}
}

func TestReplyTokenBytes(t *testing.T) {
	tr := &translator{keys: make([]identity.NetworkKey, 1)}
	const want = "R7ZYX9cehcYBAQIDAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAABx"
	if got := tr.replyToken("/queue/q@"+identity.ID{1, 2, 3}.String(), inward); got != want {
		t.Errorf("the token is %s; replies that are on their way have the form %s", got, want)
	}
}

func TestReplyTokensWorkOnlyAsMade(t *testing.T) {
	tr, stranger := newTranslator(config.ActiveMQ), newTranslator(config.ActiveMQ)
	rotated := &translator{keys: slices.Concat(stranger.keys, tr.keys)}
	rapid.Check(t, func(t *rapid.T) {
		destination := rapid.SampledFrom([]string{"", "/queue/"}).Draw(t, "kind")
		destination += rapid.String().Draw(t, "name")
		destination += rapid.SampledFrom([]string{"", "@ridge", "@" + tr.node.String()}).Draw(t, "node")
		name := "a.b." + tr.replyToken(destination, inward)
		if got, err := rotated.redeem(name, inward); got != destination || err != nil {
			t.Fatalf("got %q, %v", got, err)
		}
		_, otherWay := tr.redeem(name, outward)
		if _, otherNetwork := stranger.redeem(name, inward); otherWay == nil || otherNetwork == nil {
			t.Fatal("a token was good for the other way or another network")
		}
	})
}

func TestLongestReplyQueueInTheManualFits(t *testing.T) {
	tr := newTranslator(config.RabbitMQ)
	tr.settings.ClientID = strings.Repeat("c", 48)
	if err := tr.addReplyTo(new(stomp.Frame), "/queue/"+strings.Repeat("q", 90)); err != nil {
		t.Error(err)
	}
	if tr.addReplyTo(new(stomp.Frame), "/queue/"+strings.Repeat("q", 120)) == nil {
		t.Error("an address too long for RabbitMQ was let through")
	}
}

func TestMessagesSurviveTheRoundTrip(t *testing.T) {
	names := rapid.OneOf(rapid.StringMatching(`p[a-z]{1,6}`), rapid.SampledFrom([]string{
		"type", "correlation-id", "x-message-ttl", "JMSXGroupID", "transformation", "expiration",
		"jims_a", "jims_x-a", "jimsId", "durable", "AMQ_SCHEDULED_REPEAT",
	}))
	rapid.Check(t, func(t *rapid.T) {
		provider := rapid.SampledFrom(providers).Draw(t, "provider")
		now := time.Unix(rapid.Int64Range(0, 1<<32).Draw(t, "now"), 0)
		ours, theirs := newTranslator(provider), newTranslator(provider)
		r := &route{Mapping: config.Mapping{Local: "/topic/a.>", Remote: "/topic/b.>"}}
		ttls := rapid.Int64Range(1, message.MaxTTL.Milliseconds())
		d := &broker.Delivery{
			ID:          message.ID{Seq: 1},
			Destination: "/topic/a.x",
			Priority:    rapid.Uint8Max(9).Draw(t, "priority"),
			Persistent:  rapid.Bool().Draw(t, "persistent"),
			Remaining:   time.Duration(ttls.Draw(t, "ttl")) * time.Millisecond,
		}
		for _, name := range rapid.SliceOfDistinct(names, rapid.ID).Draw(t, "names") {
			d.Properties = append(d.Properties, message.Property{Name: name, Value: "=" + rapid.String().Draw(t, name)})
		}
		f, err := ours.sendFrame(r, d, false, now)
		if err != nil {
			t.Fatal(err)
		}
		for _, h := range f.Headers {
			if strings.HasPrefix(h.Value, "=") && !strings.HasPrefix(h.Name, escapePrefix) && steers(h.Name) {
				t.Fatalf("the broker would obey %s", h.Name)
			}
		}
		a := theirs.arrivalOf(r, f, now)
		sameMessage := a.id == d.ID.String() && a.Destination == d.Destination
		sameTerms := a.Priority == d.Priority && a.Persistent == d.Persistent && a.TTL == d.Remaining
		if a.drop || a.fault != nil || !sameMessage || !sameTerms {
			t.Fatalf("it came back as %+v", a)
		}
		for _, p := range d.Properties {
			if got := property(a.Properties, p.Name); got != p.Value {
				t.Fatalf("%s came back as %q", p.Name, got)
			}
		}
		if !ours.arrivalOf(r, f, now).drop {
			t.Fatal("its own network would let it back in")
		}
		// A program that forwards it with all its headers makes a message that must come in.
		f.Headers[0].Value = "/topic/b.y"
		if forwarded := ours.arrivalOf(r, f, now); forwarded.drop {
			t.Fatal("a forwarded copy was taken for an echo")
		}
	})
}

func TestJavaText(t *testing.T) {
	const plain, java = "é水🌧", "é水\xed\xa0\xbc\xed\xbc\xa7"
	if got, _ := io.ReadAll(toJavaText(strings.NewReader(plain))); string(got) != java {
		t.Errorf("to Java: %q", got)
	}
	mixed := strings.NewReader(java + "\xc0\x80" + plain)
	if got, _ := io.ReadAll(fromJavaText(mixed)); string(got) != plain+"\x00"+plain {
		t.Errorf("from Java: %q", got)
	}
	broken := io.MultiReader(strings.NewReader(java), iotest.ErrReader(io.ErrUnexpectedEOF))
	if _, err := io.ReadAll(fromJavaText(broken)); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("a broken body ended with %v", err)
	}
}

func FuzzJavaText(f *testing.F) {
	f.Add([]byte(strings.Repeat("a🌧한", 200)))
	f.Add([]byte("\xed\xa0\xbc\xed\xa0\xbc\xc0"))
	f.Fuzz(func(t *testing.T, text []byte) {
		got, err := io.ReadAll(fromJavaText(iotest.OneByteReader(toJavaText(bytes.NewReader(text)))))
		if err != nil || isText(bytes.NewReader(text)) && !bytes.Equal(got, text) {
			t.Fatalf("got %q, %v", got, err)
		}
	})
}

func FuzzArrival(f *testing.F) {
	f.Add("MESSAGE\ndestination:/topic/a.AAAAAAAAAAAB\npriority:200\n" +
		"expires:9223372036854775807\nexpiration:9223372036854775807\ntimestamp:1\nreply-to:x\n\n\x00")
	var translators []*translator
	for _, provider := range providers {
		translators = append(translators, newTranslator(provider))
	}
	f.Fuzz(func(t *testing.T, text string) {
		limits := stomp.Limits{HeaderBytes: maxHeaderBytes, Headers: maxHeaders}
		frame, _ := stomp.NewReader(strings.NewReader(text), limits).Next()
		for _, tr := range translators {
			if a := tr.arrivalOf(&route{replies: true}, frame, time.Now()); a.fault == nil {
				t.Fatalf("a reply with no token is bound for %s", a.Destination)
			}
			mapped := &route{Mapping: config.Mapping{Local: "/topic/b.>", Remote: "/topic/a.>"}}
			a := tr.arrivalOf(mapped, frame, time.Now())
			outsideMapping := a.fault == nil && !strings.HasPrefix(a.Destination+".", "/topic/b.")
			badTTL := !a.drop && (a.TTL < 0 || a.TTL > message.MaxTTL)
			if outsideMapping || a.Priority > message.MaxPriority || badTTL {
				t.Fatalf("it arrives as %+v", a)
			}
		}
	})
}
