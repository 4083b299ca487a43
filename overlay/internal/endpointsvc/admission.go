package endpointsvc

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/transport"
	"github.com/jims-mesh/jims/overlay/message"
)

// A peer with a secret opens each connection with a random challenge, and answers the other side's with a proof.
// They are ordinary messages to a service that other implementations lack and so ignore.
const (
	admissionService   = "Admission"
	admissionNamespace = "admission"
	maxHeldBack        = 64 << 10
)

var errImpostor = errors.New("a stranger speaks in the name of a neighbour that has proved the secret")

func (l *link) impersonates(peer id.ID) bool {
	best := l.service.linkTo(peer)
	return best != nil && best.member.Load() && !l.member.Load()
}

type admission struct {
	challenge string
	answered  bool
	heldBack  []endpoint.Incoming // from a peer that admits strangers, and so did not wait for our proof
	heldBytes int
}

func (a *admission) holdBack(in endpoint.Incoming) error {
	a.heldBytes += in.Message.Size() + len(in.Service) + len(in.Param)
	if a.heldBytes > maxHeldBack {
		return endpoint.ErrNotAdmitted
	}
	a.heldBack = append(a.heldBack, in)
	return nil
}

func (l *link) isAdmitted() bool {
	select {
	case <-l.admitted:
		return true
	default:
		return false
	}
}

func (l *link) beginAdmission() (stop func()) {
	config := l.service.config
	if len(config.Secrets) > 0 {
		l.admission.challenge = rand.Text()
		challenge := message.Text(admissionNamespace, "challenge", l.admission.challenge)
		_ = l.send(admissionService, "", message.Message{challenge})
	}
	if len(config.Secrets) == 0 || config.AdmitStrangers {
		l.admit()
		return func() {}
	}
	timer := time.AfterFunc(transport.GreetingTimeout, func() {
		if !l.isAdmitted() {
			l.conn.Close()
		}
	})
	return func() { timer.Stop() }
}

func (l *link) hearAdmission(m message.Message) error {
	s := l.service
	if len(s.config.Secrets) == 0 {
		return nil
	}
	if challenge := m.Text(admissionNamespace, "challenge"); challenge != "" && !l.admission.answered {
		l.admission.answered = true
		ours := strings.Join(s.proofs(challenge, s.self, l.Peer, l.Dialled), " ")
		return l.send(admissionService, "", message.Message{message.Text(admissionNamespace, "proof", ours)})
	}
	expected := s.proofs(l.admission.challenge, l.Peer, s.self, !l.Dialled)
	isExpected := func(theirs string) bool {
		return slices.ContainsFunc(expected, func(each string) bool { return hmac.Equal([]byte(theirs), []byte(each)) })
	}
	if slices.ContainsFunc(strings.Fields(m.Text(admissionNamespace, "proof")), isExpected) {
		l.member.Store(true)
		l.admit()
	} else if !s.config.AdmitStrangers {
		return endpoint.ErrNotAdmitted
	}
	return nil
}

// proofs returns one for each secret. They cover who dialled, so that a stranger who dials two members cannot pass
// one's proof to the other.
func (s *Service) proofs(challenge string, prover, verifier id.ID, proverDialled bool) (proofs []string) {
	for _, secret := range s.config.Secrets {
		mac := hmac.New(sha256.New, secret)
		fmt.Fprintf(mac, "jxta admission 1 %s %s %t %s", prover, verifier, proverDialled, challenge)
		proofs = append(proofs, fmt.Sprintf("%x", mac.Sum(nil)))
	}
	return proofs
}

func (l *link) admit() {
	l.service.register(l)
	if l.isAdmitted() {
		return
	}
	close(l.admitted)
	l.service.events.Tell(endpoint.Event{Kind: endpoint.Linked, Peer: l.Peer})
	for _, in := range l.admission.heldBack {
		l.dispatch(in)
	}
	l.admission.heldBack = nil
}
