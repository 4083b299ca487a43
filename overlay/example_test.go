package overlay_test

import (
	"context"
	"fmt"
	"time"

	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/message"
	"github.com/jims-mesh/jims/overlay/rendezvous"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// An edge finds a pipe that a rendezvous listens to, and sends to it.
func Example() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	greetings := adv.Pipe{ID: id.Derive(id.Pipe, []byte("greetings")), Type: adv.Unicast}

	server := must(overlay.Start(overlay.Config{Serve: true, Endpoint: endpoint.Config{ListenTCP: "127.0.0.1:0"}}))
	defer server.Close()
	input := must(server.Pipes.Listen(greetings, nil))

	client := must(overlay.Start(overlay.Config{Rendezvous: rendezvous.Config{Seeds: server.Endpoint.Addresses()}}))
	defer client.Close()
	output := must(client.Pipes.Bind(ctx, greetings))
	if err := output.Send(message.Message{message.Text("app", "text", "hello")}); err != nil {
		panic(err)
	}

	fmt.Println(must(input.Receive(ctx)).Message.Text("app", "text"))
	// Output: hello
}
