package relay

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jims-mesh/jims/overlay/adv"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/millis"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/internal/transport"
	"github.com/jims-mesh/jims/overlay/message"
)

const (
	// connectRequest asks for a lease of an hour, for the messages that were kept, and for the relay's advertisement.
	connectRequest = "connect,3600000,keep,true"
	answerTimeout  = 3 * time.Second
)

// ErrRefused reports a peer that could be dialled but gave no relay lease in time. The connection to it stays open.
var ErrRefused = errors.New("no relay lease was granted")

// Connect dials a relay and takes a lease, which is renewed for as long as the connection lasts.
// It waits only a moment, since a peer that is no relay says nothing, but a lease that comes later is still taken.
func (s *Service) Connect(ctx context.Context, address string) (id.ID, error) {
	// The answer may come before Dial says who gave it.
	answers := make(chan answer, 16)
	stopListening := s.answers.Add(func(a answer) {
		select {
		case answers <- a:
		default:
		}
	})
	peer, err := s.endpoint.Dial(ctx, transport.Scoped(address, names.Relay, connectRequest))
	if err != nil {
		stopListening()
		return "", err
	}
	leased := make(chan bool, 1)
	started := s.endpoint.Go(func(running context.Context) {
		defer stopListening()
		a := awaitAnswer(running, peer, answers)
		// A caller that has moved on may have a lease from another relay by now.
		superseded := ctx.Err() != nil && s.Relay() != ""
		take := a.lease > 0 && !superseded
		if take {
			s.hold(a)
		}
		leased <- take
	})
	if !started {
		stopListening()
		return "", endpoint.ErrClosed
	}
	select {
	case taken := <-leased:
		if taken {
			return peer, nil
		}
	case <-time.After(answerTimeout):
	case <-ctx.Done():
	}
	return peer, fmt.Errorf("%s: %w", address, ErrRefused)
}

// awaitAnswer returns a peer's next answer, or a refusal if the context ends first.
func awaitAnswer(ctx context.Context, peer id.ID, answers <-chan answer) answer {
	for {
		select {
		case a := <-answers:
			if a.relay.Peer == peer {
				return a
			}
		case <-ctx.Done():
			return answer{}
		}
	}
}

// Relay returns the relay that this peer has a lease from, or "".
func (s *Service) Relay() id.ID {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.relay
}

// Disconnect gives up the lease.
func (s *Service) Disconnect() {
	if relay := s.Relay(); relay != "" {
		s.request(relay, "disconnect")
		s.release(relay)
	}
}

func (s *Service) request(relay id.ID, text string) {
	m := message.Message{message.Text(namespace, "request", text)}
	// A connection that cannot take this is about to close, which ends the lease too.
	_ = s.endpoint.SendDirect(relay, names.Relay, s.endpoint.ID().Unique(), m)
}

type answer struct {
	relay adv.AccessPoint
	lease time.Duration // zero for a refusal
}

func (s *Service) hearResponse(in endpoint.Incoming) {
	a := answer{relay: adv.AccessPoint{Peer: in.Source}}
	if in.Message.Text(namespace, "response") == "connected" {
		a.lease = millis.Parse(in.Message.Text(namespace, "lease"), maxLease)
	}
	if root, err := in.Message.Document(namespace, "relayAdv"); err == nil {
		if relay, err := adv.ParseRendezvous(root); err == nil && relay.Route.Peer == in.Source {
			a.relay = relay.Route.AccessPoint
		}
	}
	if a.lease == 0 {
		s.release(in.Source)
	} else if s.Relay() == in.Source {
		s.hold(a)
	}
	s.answers.Tell(a)
}

func (s *Service) hold(a answer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.renewal != nil {
		s.renewal.Stop()
	}
	if s.relay != a.relay.Peer || len(a.relay.Addresses) > 0 {
		s.endpoint.SetRelay(a.relay)
	}
	s.relay = a.relay.Peer
	s.renewal = time.AfterFunc(max(a.lease/3, time.Second), func() { s.request(a.relay.Peer, connectRequest) })
}

func (s *Service) release(relay id.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.relay == relay {
		s.relay = ""
		s.renewal.Stop()
		s.endpoint.SetRelay(adv.AccessPoint{})
	}
}
