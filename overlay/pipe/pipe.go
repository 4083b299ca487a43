// Package pipe is JXTA's pipe service. A pipe is a name that messages are sent to, wherever its listener is: one
// listener for a unicast pipe, and all of them for a propagate pipe. Pipes may drop messages.
//
// A secure pipe is a unicast pipe inside TLS 1.3 from one peer to the other. Each end proves that its peer ID is
// made from its key. Any peer may offer to listen, so a sender that cares who does should name it to Bind.
package pipe

import (
	"context"
	"errors"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/sealed"
	"github.com/jims-mesh/jims/overlay/message"
)

// Service is one peer's pipe service, as overlay.Start makes it.
type Service interface {
	// Listen opens the receiving end of a pipe, and fails if this peer has it open already. Messages go to listener
	// or, if that is nil, to a queue of 128 that Input.Receive reads.
	Listen(pipe adv.Pipe, listener func(Received)) (Input, error)
	// Bind returns the sending end of a pipe. For a unicast pipe it looks for a listener, among the given peers if
	// there are any: on this peer, in the cache, and then by asking until ctx ends.
	Bind(ctx context.Context, pipe adv.Pipe, among ...id.ID) (Output, error)
	// To returns the sending end of a pipe whose listener is known, without asking anyone. A propagate pipe needs
	// no listener.
	To(pipe adv.Pipe, listener id.ID) Output

	sealed.Interface
}

// Input is the receiving end of a pipe.
type Input interface {
	// Receive waits for the next message in the queue.
	Receive(ctx context.Context) (Received, error)
	// Close stops listening, and withdraws the pipe from the index.
	Close()

	sealed.Interface
}

// Output is the sending end of a pipe. It holds nothing that needs closing, and stays with its listener: if the pipe
// moves, the cached binding goes when a message has come to nothing, and the next Bind finds the new one.
type Output interface {
	// Send sends a message without waiting for the network. Success does not mean that it will arrive.
	Send(m message.Message) error
	// Peer returns the listener that a unicast pipe is bound to.
	Peer() id.ID

	sealed.Interface
}

// ErrClosed is returned by Receive once its input, or the peer, has been closed.
var ErrClosed = errors.New("the pipe is closed")

// Received is a message from a pipe. Only a secure pipe proves its source.
type Received struct {
	Message message.Message
	Source  id.ID
}
