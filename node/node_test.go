package node

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// embed runs a node on loopback until stop or the test's end.
func embed(t *testing.T, dataDir string, settings ...string) (n *Node, connection *jms.Connection, stop func()) {
	settings = append([]string{
		"data_dir=" + dataDir,
		"socket=" + filepath.Join(harness.TempDir(t), "s"),
		"interfaces=lo",
		fmt.Sprint("port=", harness.FreePort(t)),
	}, settings...)
	n = must(Open(Options{ConfigFile: os.DevNull, Settings: settings, Log: slog.New(slog.DiscardHandler)}))
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- n.Run(ctx) }()
	connection = must(jms.Dial(ctx, jms.Options{Address: n.Socket(), ClientID: "program"}))
	stop = sync.OnceFunc(func() {
		_ = connection.Close()
		cancel()
		if <-ended != nil {
			t.Error("the node did not stop cleanly")
		}
	})
	t.Cleanup(stop)
	return n, connection, stop
}

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	t.Cleanup(cancel)
	return ctx
}

func TestEmbeddedNodesMeetOnLoopback(t *testing.T) {
	ctx := patient(t)
	shared := []string{"network_key=" + identity.NewNetworkKey().Reveal(), fmt.Sprint("port=", harness.FreePort(t))}
	_, alice, _ := embed(t, t.TempDir(), append(shared, "name=alice")...)
	bobNode, bob, _ := embed(t, t.TempDir(), append(shared, "name=bob")...)
	producer := alice.Session(jms.AutoAck).Producer(jms.Destination("/queue/q@" + bobNode.ID()))
	must(producer.SendAndWait(ctx, &jms.Message{Body: []byte("hello")}))
	consumer := must(bob.Session(jms.AutoAck).Consumer(ctx, jms.Queue("q"), jms.ConsumerOptions{}))
	if m := must(consumer.Receive(ctx)); string(m.Body) != "hello" {
		t.Errorf("got %+v", m)
	}
}

func TestCheckNamesABadKeyWithoutQuotingIt(t *testing.T) {
	key := identity.NewNetworkKey().Reveal()
	err := Check(Options{ConfigFile: os.DevNull, Settings: []string{"network_key=" + key[:40], "trust.deny=bob"}})
	if err == nil || strings.Contains(err.Error(), key[10:30]) ||
		!strings.Contains(err.Error(), "jims keygen") || !strings.Contains(err.Error(), "trust.deny") {
		t.Error(err)
	}
}

func TestCheckReadsTheFilesThatAStartWouldRead(t *testing.T) {
	for setting, others := range map[string][]string{
		"stomp.password_file": {"stomp.login=me"},
		"stomp.tls_cert":      {"stomp.tls_key=/absent"},
		"network_key_file":    nil,
	} {
		settings := append(others, "stomp.listen=127.0.0.1:1", setting+"=/absent")
		err := Check(Options{ConfigFile: os.DevNull, Settings: settings})
		if err == nil || !strings.Contains(err.Error(), setting) || !strings.Contains(err.Error(), "/absent") {
			t.Errorf("%s: %v", setting, err)
		}
	}
}

// The fixture is a data directory of format 1, copied from a running node. It is never rewritten.
const fixture = "testdata/format-1.tar.gz"

var (
	absentNode = identity.FromSeed([32]byte{9}).ID().String()
	longBody   = bytes.Repeat([]byte("long "), 20000)
)

func makeFixture(t *testing.T) {
	ctx, dir := patient(t), t.TempDir()
	send := func(c *jms.Connection, to jms.Destination, m jms.Message) string {
		producer := c.Session(jms.AutoAck).Producer(to)
		producer.TTL = 3650 * 24 * time.Hour
		return must(producer.Send(ctx, &m))
	}
	_, c, stop := embed(t, dir)
	options := jms.ConsumerOptions{Durable: "d", Selector: "JMSType = 'wanted'"}
	durable := must(c.Session(jms.AutoAck).Consumer(ctx, jms.Topic("t.>"), options))
	send(c, jms.Topic("t.a"), jms.Message{Body: []byte("acknowledged"), Type: "wanted"})
	must(durable.Receive(ctx))
	send(c, jms.Queue("q"), jms.Message{Body: []byte("first"), DedupID: "once", CorrelationID: "c"})
	if err := c.Cancel(ctx, send(c, jms.Destination("/queue/r@"+absentNode), jms.Message{})); err != nil {
		t.Fatal(err)
	}
	stop()
	shared := []string{"routing.policy=epidemic", fmt.Sprint("port=", harness.FreePort(t))}
	_, c, _ = embed(t, dir, shared...)
	_, _, stopCarrier := embed(t, t.TempDir(), append(shared, "network_key_file="+identity.OwnNetworkKeyPath(dir))...)
	send(c, jms.Destination("/queue/r@"+absentNode), jms.Message{Body: []byte("handed on")})
	harness.Eventually(t, "a carrier to take it", func() bool { return must(c.Outbox(ctx, 1))[0].State == jms.Handed })
	stopCarrier()
	time.Sleep(3 * time.Second) // until that is saved
	send(c, jms.Topic("t.b"), jms.Message{Body: []byte("unwanted")})
	send(c, jms.Topic("t.b"), jms.Message{Body: []byte("owed"), Type: "wanted"})
	send(c, jms.Queue("q"), jms.Message{Body: longBody})
	send(c, jms.Destination("/queue/r@"+absentNode), jms.Message{Body: []byte("sealed")})
	var archive bytes.Buffer
	compressor := gzip.NewWriter(&archive)
	files := tar.NewWriter(compressor)
	err := errors.Join(files.AddFS(os.DirFS(dir)), files.Close(), compressor.Close(), os.MkdirAll("testdata", 0o755))
	if err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(fixture, archive.Bytes(), 0o644); err != nil {
		t.Fatal(err)
	}
}

func unpackFixture(t *testing.T) string {
	dir, files := t.TempDir(), tar.NewReader(must(gzip.NewReader(bytes.NewReader(must(os.ReadFile(fixture))))))
	for header, err := files.Next(); err == nil; header, err = files.Next() {
		path := filepath.Join(dir, header.Name)
		if header.Typeflag == tar.TypeDir {
			continue
		}
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, must(io.ReadAll(files)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestTheFirstReleasesDataDirectoryOpensWhole(t *testing.T) {
	if _, err := os.Stat(fixture); err != nil && os.Getenv("JIMS_NEW_GOLDEN") != "" {
		makeFixture(t)
	}
	ctx := patient(t)
	n, c, _ := embed(t, unpackFixture(t))
	session := c.Session(jms.AutoAck)
	must(session.Producer(jms.Queue("q")).Send(ctx, &jms.Message{Body: []byte("a repeat"), DedupID: "once"}))
	queue := must(c.Browse(ctx, jms.Queue("q"), "", 10))
	if len(queue) != 2 || string(queue[0].Body) != "first" || queue[0].CorrelationID != "c" ||
		queue[0].OriginID != n.ID() || !bytes.HasPrefix(longBody, queue[1].Body) {
		t.Errorf("the queue has %d messages: %+v", len(queue), queue[0])
	}
	options := jms.ConsumerOptions{Durable: "d", Selector: "JMSType = 'wanted'"}
	durable := must(session.Consumer(ctx, jms.Topic("t.>"), options))
	if m := must(durable.Receive(ctx)); string(m.Body) != "owed" {
		t.Errorf("the durable subscription gave %q", m.Body)
	}
	states := map[jms.State]int{}
	for _, sent := range must(c.Outbox(ctx, 100)) {
		states[sent.State]++
		if sent.State == jms.Handed && !errors.Is(c.Cancel(ctx, sent.ID), jms.ErrTooLate) {
			t.Error("a message that had left could be cancelled")
		}
	}
	if states[jms.Queued] != 1 || states[jms.Handed] != 1 || states[jms.Cancelled] != 1 || states[jms.Delivered] != 3 ||
		len(n.health.Problems()) != 0 {
		t.Errorf("the outbox has %v; problems: %v", states, n.health.Problems())
	}
}
