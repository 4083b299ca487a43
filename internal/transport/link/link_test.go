package link

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/testkit/golden"
)

func self(seed byte) Self {
	return Self{Identity: identity.FromSeed([32]byte{seed}), Epoch: identity.Epoch(seed), Patience: time.Minute}
}

func admitAll([32]byte) bool { return true }

// tap records what is written, and flips one bit at a chosen place in it.
type tap struct {
	net.Conn
	written []byte
	flipAt  int
}

func (t *tap) Write(b []byte) (int, error) {
	b = slices.Clone(b)
	if at := t.flipAt - len(t.written); t.flipAt > 0 && at >= 0 && at < len(b) {
		b[at] ^= 1
	}
	t.written = append(t.written, b...)
	return t.Conn.Write(b)
}

// call sends content from node 1 to node 2, and returns the called side with what it read.
func call(wire *tap, key identity.NetworkKey, accepted []identity.NetworkKey, content []byte) (*Conn, []byte, error) {
	near, far := net.Pipe()
	wire.Conn = near
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer near.Close()
		if conn, err := Dial(wire, self(1), key); err == nil && conn.Peer == self(2).Identity.ID() {
			_, _ = conn.Write(content)
		}
	}()
	defer func() { _ = far.Close(); <-done }()
	conn, err := Accept(far, self(2), accepted, admitAll)
	if err != nil {
		return nil, nil, err
	}
	got, err := io.ReadAll(conn)
	return conn, got, err
}

func TestMembersTalkInPrivateUnderAnyAcceptedKey(t *testing.T) {
	old := identity.NewNetworkKey()
	content := bytes.Repeat([]byte("private "), 20000)
	wire := new(tap)
	conn, got, err := call(wire, old, []identity.NetworkKey{identity.NewNetworkKey(), old}, content)
	if err != nil || !bytes.Equal(got, content) || conn.Peer != self(1).Identity.ID() || conn.Epoch != 1 {
		t.Fatalf("read %d bytes: %v", len(got), err)
	}
	callersKey := self(1).Identity.AgreementKey().PublicKey().Bytes()
	if bytes.Contains(wire.written, []byte("private")) || bytes.Contains(wire.written, callersKey) {
		t.Error("the content or the caller is readable")
	}
}

func TestOutsidersAndAlterationsAreRefused(t *testing.T) {
	key := identity.NewNetworkKey()
	content := []byte("content")
	_, _, err := call(new(tap), identity.NewNetworkKey(), []identity.NetworkKey{key}, content)
	if !errors.Is(err, errOtherNetwork) {
		t.Errorf("another key gave %v", err)
	}
	for _, at := range []int{5, 40, 100, 125} {
		if _, got, err := call(&tap{flipAt: at}, key, []identity.NetworkKey{key}, content); err == nil || len(got) > 0 {
			t.Errorf("a flip at %d gave %q, %v", at, got, err)
		}
	}
}

// script is a caller that says what was recorded.
type script struct {
	net.Conn
	unread, answer bytes.Buffer
}

func saying(said []byte) *script { return &script{unread: *bytes.NewBuffer(slices.Clone(said))} }

func (s *script) Read(b []byte) (int, error)     { return s.unread.Read(b) }
func (s *script) Write(b []byte) (int, error)    { return s.answer.Write(b) }
func (*script) SetWriteDeadline(time.Time) error { return nil }
func (*script) SetReadDeadline(time.Time) error  { return nil }

func recordedCall(t testing.TB) []byte {
	wire := new(tap)
	_, _, _ = call(wire, identity.NetworkKey{}, []identity.NetworkKey{{}}, []byte("content"))
	return golden.Read(t, "call", wire.written)
}

func TestTheFirstReleasesHandshakeIsAnsweredButItsReplayGetsNoFurther(t *testing.T) {
	caller := saying(recordedCall(t))
	conn, err := Accept(caller, self(2), []identity.NetworkKey{{}}, admitAll)
	if err == nil || caller.answer.Len() == 0 || conn.Peer != self(1).Identity.ID() {
		t.Errorf("answered with %d bytes: %v", caller.answer.Len(), err)
	}
}

func TestASilentPeerIsGivenUp(t *testing.T) {
	near, far := net.Pipe()
	defer near.Close()
	impatient := Self{Identity: identity.New(), Patience: time.Millisecond}
	if _, err := Accept(far, impatient, nil, admitAll); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error(err)
	}
}

func TestAPeerThatNeverReadsIsGivenUp(t *testing.T) {
	near, far := net.Pipe()
	defer far.Close()
	impatient := Self{Identity: identity.New(), Patience: time.Millisecond}
	if _, err := Dial(near, impatient, identity.NetworkKey{}); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error(err)
	}
}

func FuzzHandshake(f *testing.F) {
	f.Add(recordedCall(f))
	caller, called := self(1), self(2)
	f.Fuzz(func(t *testing.T, said []byte) {
		_, acceptErr := Accept(saying(said), called, []identity.NetworkKey{{}}, admitAll)
		_, dialErr := Dial(saying(said), caller, identity.NetworkKey{})
		if acceptErr == nil || dialErr == nil {
			t.Fatal("a fixed script completed a handshake")
		}
	})
}
