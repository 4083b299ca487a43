package jms_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/jims-mesh/jims/internal/base/paths"
	"github.com/jims-mesh/jims/internal/testkit/daemontest"
	"github.com/jims-mesh/jims/jms"
)

// TestMain gives the examples a daemon to find.
func TestMain(m *testing.M) {
	d, err := daemontest.New()
	check(err)
	defer func() { check(d.Remove()) }()
	check(os.Setenv(paths.SocketVariable, d.Socket))
	m.Run()
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func Example() {
	ctx := context.Background()
	conn, err := jms.Dial(ctx, jms.Options{})
	check(err)
	defer conn.Close()
	session := conn.Session(jms.AutoAck)

	consumer, err := session.Consumer(ctx, jms.Topic("weather.*"), jms.ConsumerOptions{Selector: "knots > 30"})
	check(err)
	_, err = session.Producer(jms.Topic("weather.ridge")).Send(ctx, &jms.Message{
		Body:       []byte("gale"),
		Properties: map[string]jms.Value{"knots": jms.Int(40)},
	})
	check(err)

	m, err := consumer.Receive(ctx)
	check(err)
	fmt.Printf("%s: %s\n", m.Destination, m.Body)
	// Output: /topic/weather.ridge: gale
}

func ExampleSession_Commit() {
	ctx := context.Background()
	conn, err := jms.Dial(ctx, jms.Options{})
	check(err)
	defer conn.Close()

	session := conn.Session(jms.Transacted)
	surveys := session.Producer(jms.Queue("surveys"))
	for _, page := range []string{"page 1", "page 2"} {
		_, err = surveys.Send(ctx, &jms.Message{Body: []byte(page)})
		check(err)
	}
	ids, err := session.Commit(ctx)
	check(err)
	fmt.Println(len(ids), "messages will arrive together or not at all")
	// Output: 2 messages will arrive together or not at all
}

func ExampleProducer_Request() {
	ctx := context.Background()
	conn, err := jms.Dial(ctx, jms.Options{})
	check(err)
	defer conn.Close()
	session := conn.Session(jms.AutoAck)

	requests, err := session.Consumer(ctx, jms.Queue("shout"), jms.ConsumerOptions{})
	check(err)
	go func() {
		_ = requests.Listen(ctx, func(m *jms.Message) error {
			_, err := session.Reply(ctx, m, &jms.Message{Body: bytes.ToUpper(m.Body)})
			return err
		})
	}()

	reply, err := session.Producer(jms.Queue("shout")).Request(ctx, &jms.Message{Body: []byte("hello")})
	check(err)
	fmt.Printf("%s\n", reply.Body)
	// Output: HELLO
}

func ExampleProducer_Send_refused() {
	ctx := context.Background()
	conn, err := jms.Dial(ctx, jms.Options{})
	check(err)
	defer conn.Close()

	_, err = conn.Session(jms.AutoAck).Producer(jms.Queue("jobs@atlantis")).Send(ctx, &jms.Message{})
	fmt.Println(errors.Is(err, jms.ErrUnknownNode))
	// Output: true
}
