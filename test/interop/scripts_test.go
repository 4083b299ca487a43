//go:build interop

package interop

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/internal/protocol/stomp/stomptest"
)

// stage is where a script plays: one broker, and names that no other script uses.
type stage struct {
	t                     *testing.T
	address, queue, topic string
	seen                  []string
}

func (s *stage) connect(headers ...string) *stomptest.Client {
	return stomptest.Connect(s.t, s.address, headers...)
}

func (s *stage) note(observations ...string) { s.seen = append(s.seen, observations...) }

func (s *stage) send(destination string, bodies ...string) {
	c := s.connect()
	for _, body := range bodies {
		c.Do("SEND", body, "destination", destination, "persistent", "true")
	}
	c.Do("DISCONNECT", "")
}

func (s *stage) subscribe(destination string, headers ...string) *stomptest.Client {
	c := s.connect()
	c.Do("SUBSCRIBE", "", append(headers, "id", "1", "destination", destination)...)
	return c
}

// leave disconnects and waits for the broker to hang up, or at least to have had its chance.
func leave(c *stomptest.Client) {
	c.Do("DISCONNECT", "")
	_, _ = c.TryRead(time.Second)
	c.Conn.Close()
}

// noteRest notes what is left in the queue.
func (s *stage) noteRest() {
	s.send(s.queue, "end")
	s.note(s.subscribe(s.queue).Until("end")...)
}

func (s *stage) noteRefusal(command string, headers ...string) {
	c := s.connect()
	s.note(c.Ask(command, "", headers...).Command)
}

// script is a conversation whose observations are held against want on both brokers. Where ActiveMQ is known
// to differ, activeMQ has its observations, and docs/stomp.md must explain the difference under the script's name.
type script struct {
	name, want, activeMQ string
	play                 func(*stage)
}

var scripts = []script{
	{name: "version negotiation", want: "1.2 1.1 1.0 ERROR", play: func(s *stage) {
		for _, offer := range []string{"1.0,1.1,1.2", "1.0,1.1", "1.0"} {
			reply := stomptest.Dial(s.t, s.address).Hello("accept-version", offer)
			s.note(reply.Get("version"))
		}
		s.note(stomptest.Dial(s.t, s.address).Hello("accept-version", "9.9").Command)
	}},
	{name: "heart-beats", want: "beat", play: func(s *stage) {
		c := s.connect("heart-beat", "0,500")
		beat := make([]byte, 1)
		_ = c.Conn.SetReadDeadline(time.Now().Add(patience))
		if _, err := c.Conn.Read(beat); err == nil && beat[0] == '\n' {
			s.note("beat")
		}
	}},
	{name: "a queue waits for its consumer", want: "a b c", play: func(s *stage) {
		s.send(s.queue, "a", "b", "c")
		s.noteRest()
	}},
	{name: "a topic reaches present subscribers", want: "a a", play: func(s *stage) {
		s.send(s.topic, "early")
		one, two := s.subscribe(s.topic), s.subscribe(s.topic)
		s.send(s.topic, "a", "end")
		s.note(append(one.Until("end"), two.Until("end")...)...)
	}},
	{name: "wildcards", want: ".a .end | self .a .a.b .end", play: func(s *stage) {
		star, rest := s.subscribe(s.topic+".*"), s.subscribe(s.topic+".>")
		s.send(s.topic, "self")
		for _, suffix := range []string{".a", ".a.b", "x.a", ".end"} {
			s.send(s.topic+suffix, suffix)
		}
		s.send(s.topic+".z", "end")
		s.note(append(append(star.Until("end"), "|"), rest.Until("end")...)...)
	}},
	{name: "headers", want: `"7" "c" "t" "/queue/r" "true" "a:b\\c\nd" "first" "é"`, play: func(s *stage) {
		c := s.subscribe(s.queue)
		c.Do("SEND", "x", "destination", s.queue,
			"priority", "7", "correlation-id", "c", "type", "t", "reply-to", "/queue/r",
			"persistent", "true", "odd", "a:b\\c\nd", "twice", "first", "twice", "second", "ü", "é")
		m := c.Message()
		names := []string{"priority", "correlation-id", "type", "reply-to", "persistent", "odd", "twice", "ü"}
		for _, name := range names {
			s.note(fmt.Sprintf("%q", m.Get(name)))
		}
	}},
	{name: "binary body", want: `"\x00\xff\r\n\x00" 5`, play: func(s *stage) {
		c := s.subscribe(s.queue)
		c.Do("SEND", "\x00\xff\r\n\x00", "destination", s.queue, "content-length", "5")
		m := c.Message()
		s.note(fmt.Sprintf("%q", m.Body), m.Get("content-length"))
	}},
	{name: "CRLF line ends", want: "a", play: func(s *stage) {
		c := s.subscribe(s.queue)
		fmt.Fprintf(c.Conn, "\r\nSEND\r\ndestination:%s\r\n\r\na\x00\r\n", s.queue)
		s.note(c.Message().Body)
	}},
	{name: "client acknowledges cumulatively", want: "c", play: func(s *stage) { ackSecond(s, "client") }},
	{name: "client-individual acknowledges one", want: "a c", play: func(s *stage) {
		ackSecond(s, "client-individual")
	}},
	{name: "redelivery is marked", want: "false true", play: func(s *stage) {
		s.send(s.queue, "a")
		for range 2 {
			c := s.subscribe(s.queue, "ack", "client")
			m := c.Message()
			s.note(fmt.Sprint(m.Get("redelivered") == "true"))
			leave(c)
		}
	}},
	{name: "NACK", want: "a", activeMQ: "nothing", play: func(s *stage) {
		s.send(s.queue, "a")
		c := s.subscribe(s.queue, "ack", "client-individual")
		m := c.Message()
		c.Do("NACK", "", "id", m.Get("ack"))
		leave(c)
		s.noteRest()
		if len(s.seen) == 0 {
			s.note("nothing")
		}
	}},
	{name: "prefetch", want: "a b", play: func(s *stage) {
		s.send(s.queue, "a", "b")
		m := s.subscribe(s.queue, "ack", "client-individual", "activemq.prefetchSize", "1").Message()
		s.note(m.Body)
		s.note(s.subscribe(s.queue).Message().Body)
	}},
	{name: "sends in transactions", want: "outside kept", play: func(s *stage) {
		c := s.connect()
		for _, name := range []string{"kept", "aborted", "abandoned"} {
			c.Do("BEGIN", "", "transaction", name)
			c.Do("SEND", name, "destination", s.queue, "transaction", name, "persistent", "true")
		}
		watcher := s.subscribe(s.queue)
		s.send(s.queue, "outside")
		s.note(watcher.Message().Body)
		c.Do("ABORT", "", "transaction", "aborted")
		c.Do("COMMIT", "", "transaction", "kept")
		leave(c)
		s.send(s.queue, "end")
		s.note(watcher.Until("end")...)
	}},
	{name: "acknowledgements in transactions", want: "b", play: func(s *stage) {
		s.send(s.queue, "a", "b")
		c := s.subscribe(s.queue, "ack", "client-individual")
		for _, end := range []string{"COMMIT", "ABORT"} {
			m := c.Message()
			c.Do("BEGIN", "", "transaction", end)
			c.Do("ACK", "", "id", m.Get("ack"), "transaction", end)
			c.Do(end, "", "transaction", end)
		}
		leave(c)
		s.noteRest()
	}},
	{name: "durable subscription", want: "away | fresh", play: func(s *stage) {
		attach := func() *stomptest.Client {
			c := s.connect("client-id", s.topic)
			c.Do("SUBSCRIBE", "", "id", "d", "destination", s.topic, "activemq.subscriptionName", "d", "start", "new")
			return c
		}
		leave(attach())
		s.send(s.topic, "away", "end")
		c := attach()
		s.note(append(c.Until("end"), "|")...)
		c.Do("UNSUBSCRIBE", "", "id", "d")
		c.Do("UNSUBSCRIBE", "", "id", "d", "activemq.subscriptionName", "d")
		leave(c)
		s.send(s.topic, "removed")
		c = attach()
		s.send(s.topic, "fresh", "end")
		s.note(c.Until("end")...)
	}},
	{name: "start of a durable subscription", want: "before after", activeMQ: "after", play: func(s *stage) {
		s.send(s.topic, "before")
		c := s.connect("client-id", s.topic)
		c.Do("SUBSCRIBE", "", "id", "d", "destination", s.topic, "activemq.subscriptionName", "d")
		s.send(s.topic, "after", "end")
		s.note(c.Until("end")...)
	}},
	{name: "no-local", want: "theirs", play: func(s *stage) {
		c := s.subscribe(s.topic, "activemq.noLocal", "true")
		c.Do("SEND", "mine", "destination", s.topic)
		s.send(s.topic, "theirs", "end")
		s.note(c.Until("end")...)
	}},
	{name: "a selector leaves the rest in the queue", want: "red | blue", play: func(s *stage) {
		c := s.subscribe(s.queue, "selector", "colour = 'red'")
		for _, colour := range []string{"blue", "red"} {
			c.Do("SEND", colour, "destination", s.queue, "colour", colour, "persistent", "true")
		}
		s.note(c.Message().Body, "|")
		leave(c)
		s.noteRest()
	}},
	{name: "browsing", want: "a b | a b", play: func(s *stage) {
		s.send(s.queue, "a", "b")
		c := s.subscribe(s.queue, "browser", "true")
		for m := c.Message(); m.Get("browser") != "end"; m = c.Message() {
			s.note(m.Body)
		}
		s.note("|")
		s.noteRest()
	}},
	{name: "request and reply through a temporary queue", want: "pong", play: func(s *stage) {
		responder, asker := s.subscribe(s.queue), s.subscribe("/temp-queue/answers")
		asker.Do("SEND", "ping", "destination", s.queue, "reply-to", "/temp-queue/answers")
		m := responder.Message()
		responder.Do("SEND", "pong", "destination", m.Get("reply-to"))
		s.note(asker.Message().Body)
	}},
	{name: "expiry", want: "fresh", play: func(s *stage) {
		c := s.connect()
		for body, lifetime := range map[string]time.Duration{"stale": -time.Hour, "fresh": time.Hour} {
			expires := fmt.Sprint(time.Now().Add(lifetime).UnixMilli())
			c.Do("SEND", body, "destination", s.queue, "persistent", "true", "expires", expires)
		}
		s.noteRest()
	}},
	{name: "defaults", want: "persistent expires", activeMQ: "transient immortal", play: func(s *stage) {
		c := s.subscribe(s.queue)
		c.Do("SEND", "a", "destination", s.queue)
		m := c.Message()
		s.note(map[bool]string{true: "persistent", false: "transient"}[m.Get("persistent") == "true"])
		s.note(map[bool]string{true: "immortal", false: "expires"}[m.Get("expires") == "0"])
	}},
	{name: "priority", want: "9 4 1", activeMQ: "1 9 4", play: func(s *stage) {
		c := s.connect()
		for _, priority := range []string{"1", "9", "4"} {
			c.Do("SEND", priority, "destination", s.queue, "persistent", "true", "priority", priority)
		}
		c = s.subscribe(s.queue)
		s.note(c.Message().Body, c.Message().Body, c.Message().Body)
	}},
	{name: "refusals", want: strings.TrimSpace(strings.Repeat("ERROR ", 7)), play: func(s *stage) {
		s.noteRefusal("SEND")
		s.noteRefusal("SEND", "destination", s.queue, "transaction", "absent")
		s.noteRefusal("SUBSCRIBE", "destination", s.queue)
		s.noteRefusal("SUBSCRIBE", "id", "1", "destination", s.queue, "selector", "a = ")
		s.noteRefusal("COMMIT", "transaction", "absent")
		s.noteRefusal("UNSUBSCRIBE", "id", "absent")
		s.noteRefusal("SHOUT")
	}},
	{name: "destination without a prefix", want: "ERROR", activeMQ: "RECEIPT", play: func(s *stage) {
		s.noteRefusal("SEND", "destination", "plain")
	}},
	{name: "after an ERROR", want: "closed", activeMQ: "open", play: func(s *stage) {
		c := s.connect()
		c.Ask("COMMIT", "", "transaction", "absent")
		c.Write("BEGIN", "", "transaction", "t", "receipt", "r")
		f, _ := c.TryRead(patience)
		s.note(map[bool]string{true: "open", false: "closed"}[f.Command == stomp.Receipt])
	}},
}

func ackSecond(s *stage, mode string) {
	s.send(s.queue, "a", "b", "c")
	c := s.subscribe(s.queue, "ack", mode)
	c.Message()
	second := c.Message()
	c.Message()
	c.Do("ACK", "", "id", second.Get("ack"))
	leave(c)
	s.noteRest()
}

func playScripts(t *testing.T, address string, expected func(script) string) {
	for i, script := range scripts {
		t.Run(script.name, func(t *testing.T) {
			s := &stage{
				t:       t,
				address: address,
				queue:   fmt.Sprintf("/queue/q%d", i),
				topic:   fmt.Sprintf("/topic/t%d", i),
			}
			script.play(s)
			if got := strings.Join(s.seen, " "); got != expected(script) {
				t.Errorf("saw %s, want %s", got, expected(script))
			}
		})
	}
}
