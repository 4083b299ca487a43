// Package secure is the TLS transport: TLS 1.3 from one peer to another, carried in routed messages, so that relays
// and rendezvous on the way can neither read nor forge. Each side shows a certificate for the key from which its
// peer ID is made, so no authority and no clock is needed.
//
// It does not talk to JXSE, whose transport allows TLS 1.0 only, and has a service name of its own to say so.
package secure

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
	"net"
	"sync"
	"time"

	"github.com/jims-mesh/jims/internal/base/reliable"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/internal/transport"
	"github.com/jims-mesh/jims/overlay/message"
)

const (
	service          = "Tls13Transport"
	namespace        = "jxtatls"
	element          = "segment"
	handshakeTimeout = 30 * time.Second
	// The sender closes an idle connection well before the receiver would, so that no message goes into a closed one.
	senderIdle   = time.Minute
	receiverIdle = 2 * senderIdle
	maxStreams   = 64
	queueLength  = 64
)

// Transport is one peer's TLS transport.
type Transport struct {
	endpoint    *endpointsvc.Service
	streams     *reliable.Mux
	certificate func() (tls.Certificate, error)

	mu        sync.Mutex
	listeners map[string]endpointsvc.Handler
	queues    map[id.ID]chan []byte
}

// New starts the transport. The endpoint's ID must be id.OfKey of the key's public half.
func New(ep *endpointsvc.Service, key ed25519.PrivateKey) *Transport {
	t := &Transport{endpoint: ep, listeners: map[string]endpointsvc.Handler{}, queues: map[id.ID]chan []byte{}}
	t.certificate = sync.OnceValues(func() (tls.Certificate, error) {
		template := &x509.Certificate{
			SerialNumber: big.NewInt(1),
			NotBefore:    time.Unix(0, 0),
			NotAfter:     time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC),
		}
		der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
		return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
	})
	t.streams = reliable.New(reliable.Config{
		MaxStreams: maxStreams,
		Send: func(to string, segment []byte) {
			m := message.Message{{Namespace: namespace, Name: element, Data: segment}}
			_ = ep.Send(id.ID(to), service, "", m) // the stream repeats what is lost
		},
		Accept: func(stream net.Conn) { ep.Go(func(ctx context.Context) { t.receive(ctx, stream) }) },
	})
	ep.Listen(service, "", func(in endpoint.Incoming) {
		segment, _ := in.Message.Find(namespace, element)
		t.streams.Deliver(string(in.Source), segment.Data)
	})
	ep.Go(func(ctx context.Context) {
		<-ctx.Done()
		t.streams.Close()
	})
	return t
}

// Listen gives handler the messages that come for a service through this transport. Their source is proved.
func (t *Transport) Listen(service string, handler endpointsvc.Handler) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.listeners[service] = handler
}

// Send queues a message for a service of a peer. Messages arrive in order; if the connection fails, those still on
// their way are lost, and the next Send begins another.
func (t *Transport) Send(peer id.ID, service, param string, m message.Message) error {
	to := transport.Virtual(peer) + "/" + transport.Path(service, param)
	encoded, err := m.With(message.Text(message.JXTA, names.DestinationAddress, to)).MarshalBinary()
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	queue := t.queues[peer]
	if queue == nil {
		if len(t.queues) == maxStreams {
			return endpoint.ErrBusy
		}
		queue = make(chan []byte, queueLength)
		if !t.endpoint.Go(func(ctx context.Context) { t.send(ctx, peer, queue) }) {
			return endpoint.ErrClosed
		}
		t.queues[peer] = queue
	}
	select {
	case queue <- encoded:
		return nil
	default:
		return endpoint.ErrBusy
	}
}

func (t *Transport) handshake(
	ctx context.Context,
	stream net.Conn,
	role func(net.Conn, *tls.Config) *tls.Conn,
) (*tls.Conn, error) {
	certificate, err := t.certificate()
	if err != nil {
		return nil, err
	}
	conn := role(stream, &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{certificate},
		ClientAuth:             tls.RequireAnyClientCert,
		SessionTicketsDisabled: true,
		InsecureSkipVerify:     true, // there is no chain to verify: the key itself is checked below
		VerifyConnection: func(state tls.ConnectionState) error {
			key, isEd25519 := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
			if !isEd25519 || id.OfKey(key) != id.ID(stream.RemoteAddr().String()) {
				return errors.New("the certificate's key is not the one that the peer ID is made from")
			}
			return nil
		},
	})
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	return conn, conn.HandshakeContext(ctx)
}

func (t *Transport) send(ctx context.Context, peer id.ID, queue chan []byte) {
	if err := t.runConnection(ctx, peer, queue); err != nil {
		t.endpoint.Log().Debug("TLS session failed", "peer", peer, "reason", err)
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.queues, peer)
	}
}

func (t *Transport) runConnection(ctx context.Context, peer id.ID, queue chan []byte) error {
	stream, err := t.streams.Dial(string(peer))
	if err != nil {
		return err
	}
	defer stream.Close()
	conn, err := t.handshake(ctx, stream, tls.Client)
	for err == nil {
		select {
		case encoded := <-queue:
			_, err = conn.Write(encoded)
		case <-time.After(senderIdle):
			if t.retire(peer, queue) {
				_ = conn.Close()
				return nil
			}
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return err
}

func (t *Transport) retire(peer id.ID, queue chan []byte) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(queue) == 0 {
		delete(t.queues, peer)
	}
	return len(queue) == 0
}

func (t *Transport) receive(ctx context.Context, stream net.Conn) {
	defer stream.Close()
	source := id.ID(stream.RemoteAddr().String())
	conn, err := t.handshake(ctx, stream, tls.Server)
	reader := bufio.NewReader(conn)
	for err == nil {
		var m message.Message
		_ = conn.SetReadDeadline(time.Now().Add(receiverIdle))
		if m, err = message.Read(reader); err == nil {
			t.deliver(source, m)
		}
	}
	t.endpoint.Log().Debug("TLS session ended", "peer", source, "reason", err)
}

func (t *Transport) deliver(source id.ID, m message.Message) {
	to, _ := transport.ParseAddress(m.Text(message.JXTA, names.DestinationAddress))
	in := endpoint.Incoming{
		Message: m.Without(message.JXTA, names.DestinationAddress),
		Source:  source,
		Service: to.Service,
		Param:   to.Param,
	}
	t.mu.Lock()
	handler := t.listeners[to.Service]
	t.mu.Unlock()
	if handler == nil {
		t.endpoint.Drop(in, errors.New("no such service over TLS"))
		return
	}
	handler(in)
}
