// This example publishes wind readings, and picks out the gales through a durable subscription.
// Start jimsd, then: go run ./examples/go
package main

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/jims-mesh/jims/jms"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	conn, err := jms.Dial(ctx, jms.Options{ClientID: "gale-watch"})
	if err != nil {
		return err
	}
	defer conn.Close()
	session := conn.Session(jms.IndividualAck)

	readings := session.Producer(jms.Topic("weather.ridge"))
	readings.TTL = 2 * time.Hour
	for _, knots := range []int64{12, 48} {
		reading := &jms.Message{Body: []byte("ridge"), Properties: map[string]jms.Value{"knots": jms.Int(knots)}}
		if _, err := readings.Send(ctx, reading); err != nil {
			return err
		}
	}

	options := jms.ConsumerOptions{Durable: "gales", Selector: "knots >= 34"}
	gales, err := session.Consumer(ctx, jms.Topic("weather.>"), options)
	if err != nil {
		return err
	}
	gale, err := gales.Receive(ctx)
	if err != nil {
		return err
	}
	fmt.Printf("gale at %s: %s knots\n", gale.Body, gale.Properties["knots"])
	return gale.Ack(ctx)
}
