// Package link makes a byte stream private to two members of one network.
//
// The handshake is Noise_IXpsk0_25519_ChaChaPoly_SHA256, in one round trip. The network key is mixed in first, so an
// outsider learns nothing, not even who is calling, and costs no public-key work. Each static key is the X25519 form of
// the node's ID. The caller sends a version byte first; after that every Noise message has a 16-bit length before it.
package link

import (
	"bytes"
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/flynn/noise"

	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message/identity"
)

const (
	version      = 1
	maxHandshake = 1024
)

// Why a handshake fails.
var (
	errOtherNetwork = errors.New("the peer has another network key")
	ErrVersion      = errors.New("the peer speaks another version of the handshake")
	ErrNotAdmitted  = errors.New("too many handshakes")
)

// Self is what a node brings to a handshake.
type Self struct {
	Identity *identity.Identity
	Epoch    identity.Epoch
	// Patience is how long a read waits for the peer's next byte, in the handshake and after it.
	Patience  time.Duration
	Abilities wire.Abilities
}

// Dial shakes hands as the caller.
func Dial(raw net.Conn, self Self, key identity.NetworkKey) (*Conn, error) {
	c := newConn(raw, self)
	state, err := newHandshake(self, key, true)
	if err != nil {
		return nil, err
	}
	versionAndLength := []byte{version, 0, 0}
	hello, _, _, err := state.WriteMessage(versionAndLength, greeting(self))
	if err != nil {
		return nil, err
	}
	setLength(hello[1:])
	if err := c.write(hello); err != nil {
		return nil, err
	}
	reply, err := c.readRecord(maxHandshake)
	if err != nil {
		return nil, fmt.Errorf("no answer to the handshake: %w", err)
	}
	payload, sending, receiving, err := state.ReadMessage(nil, reply)
	if err != nil {
		return nil, errOtherNetwork
	}
	c.sending, c.receiving = sending, receiving
	return c, c.identify(state, payload)
}

// Accept shakes hands as the one called, under any of some keys. It asks admit before doing any costly work for a
// member, and returns only when the caller has sent something more, which a replayed handshake cannot.
func Accept(raw net.Conn, self Self, keys []identity.NetworkKey, admit func(ephemeral [32]byte) bool) (*Conn, error) {
	c := newConn(raw, self)
	if err := c.fill(1); err != nil {
		return nil, err
	}
	if c.consume(1)[0] != version {
		return nil, ErrVersion
	}
	hello, err := c.readRecord(maxHandshake)
	if err != nil {
		return nil, err
	}
	for _, key := range keys {
		state, err := newHandshake(self, key, false)
		if err != nil {
			return nil, err
		}
		payload, _, _, err := state.ReadMessage(nil, hello)
		if err != nil {
			continue
		}
		ephemeral := [32]byte(hello) // the caller's key for this handshake, with which its message begins
		if !admit(ephemeral) {
			return nil, ErrNotAdmitted
		}
		if err := c.identify(state, payload); err != nil {
			return nil, err
		}
		reply, receiving, sending, err := state.WriteMessage(make([]byte, lengthSize), greeting(self))
		if err != nil {
			return nil, err
		}
		c.sending, c.receiving = sending, receiving
		if err := c.write(setLength(reply)); err != nil {
			return nil, err
		}
		return c, c.open()
	}
	return nil, errOtherNetwork
}

func greeting(self Self) []byte {
	own := wire.Greeting{Epoch: uint64(self.Epoch), Negative: self.Identity.ID().Negative(), Abilities: self.Abilities}
	encoded, _ := own.MarshalMsg(nil)
	return encoded
}

// identify takes the peer's ID from the key that the handshake proves.
func (c *Conn) identify(state *noise.HandshakeState, payload []byte) (err error) {
	var greeting wire.Greeting
	if _, err := greeting.UnmarshalMsg(payload); err != nil {
		return fmt.Errorf("the peer's greeting: %w", err)
	}
	c.Epoch = identity.Epoch(greeting.Epoch)
	c.Abilities &= greeting.Abilities
	c.Peer, err = identity.FromAgreementKey([32]byte(state.PeerStatic()), greeting.Negative)
	return err
}

func newHandshake(self Self, key identity.NetworkKey, caller bool) (*noise.HandshakeState, error) {
	static := self.Identity.AgreementKey()
	return noise.NewHandshakeState(noise.Config{
		CipherSuite:   noise.NewCipherSuite(&curve{static: static}, noise.CipherChaChaPoly, noise.HashSHA256),
		Pattern:       noise.HandshakeIX,
		Initiator:     caller,
		Prologue:      []byte{'j', 'i', 'm', 's', version},
		PresharedKey:  key.Derive("jims link"),
		StaticKeypair: noise.DHKey{Private: static.Bytes(), Public: static.PublicKey().Bytes()},
	})
}

// curve is Noise's 25519 for one handshake. It keeps its private keys parsed, since parsing one costs as much as an
// agreement, and that is milliseconds on ARMv6.
type curve struct{ static, ephemeral *ecdh.PrivateKey }

func (*curve) DHLen() int     { return 32 }
func (*curve) DHName() string { return "25519" }

func (c *curve) GenerateKeypair(io.Reader) (pair noise.DHKey, err error) {
	if c.ephemeral, err = ecdh.X25519().GenerateKey(rand.Reader); err != nil {
		return pair, err
	}
	return noise.DHKey{Private: c.ephemeral.Bytes(), Public: c.ephemeral.PublicKey().Bytes()}, nil
}

func (c *curve) DH(private, public []byte) ([]byte, error) {
	own := c.static
	if c.ephemeral != nil && bytes.Equal(private, c.ephemeral.Bytes()) {
		own = c.ephemeral
	}
	theirs, err := ecdh.X25519().NewPublicKey(public)
	if err != nil {
		return nil, err
	}
	return own.ECDH(theirs)
}
