package message

import (
	"bytes"
	"testing"

	"github.com/tinylib/msgp/msgp"

	"github.com/jims-mesh/jims/internal/message/identity"
)

func signedSingly(signer *Signer, count int) (messages []*Message) {
	for seq := range uint32(count) {
		m := &Message{Header: Header{Kind: KindTopic, Name: "t", Seq: seq + 1, Size: 1}}
		m.Body = []byte{byte(seq)}
		signer.Sign(m)
		messages = append(messages, m)
	}
	return messages
}

func TestMessagesThatAreSignedAgainAreTheSameMessages(t *testing.T) {
	origin := identity.New()
	originals := signedSingly(NewSigner(origin), 11)
	var again []*Message
	for _, m := range originals {
		if !m.SignedAlone() {
			t.Fatalf("message %d is not taken to be signed alone", m.Seq)
		}
		again = append(again, new(*m))
	}
	NewSigner(origin).SignAgain(again...)
	for i, m := range again {
		read, err := Parse(m.Envelope)
		if err != nil || new(Verifier).Verify(read) != nil || new(Verifier).Verify(originals[i]) != nil {
			t.Fatalf("message %d, or its original, no longer passes: %v", m.Seq, err)
		}
		if read.ID != originals[i].ID || !bytes.Equal(read.Body, originals[i].Body) || read.SignedAlone() {
			t.Errorf("message %d has become %+v", m.Seq, read)
		}
	}
}

func TestAHeaderFromALaterReleaseIsNotSignedAgain(t *testing.T) {
	m := signedSingly(NewSigner(identity.New()), 1)[0]
	fields, rest, _ := msgp.ReadMapHeaderBytes(m.RawHeader)
	m.RawHeader = append(msgp.AppendInt(msgp.AppendString(msgp.AppendMapHeader(nil, fields+1), "future"), 1), rest...)
	if later, err := Parse(m.Envelope); err != nil || later.SignedAlone() {
		t.Errorf("it would lose a field, or is not read: %v", err)
	}
}
