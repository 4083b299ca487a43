package message

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/tinylib/msgp/msgp"
	"pgregory.net/rapid"

	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/testkit/golden"
)

func readings(count int) []*Message {
	batch := make([]*Message, count)
	for i := range batch {
		body := fmt.Appendf(nil, "reading %d", i)
		batch[i] = &Message{
			Header: Header{
				Kind:     KindTopic,
				Epoch:    1 << 40,
				Name:     "weather",
				Priority: 4,
				TTL:      60000,
				Size:     uint32(len(body)),
				Seq:      uint32(i + 1),
			},
			Envelope: Envelope{Meta: encodeProperties([]Property{{"unit", "C"}}), Body: body},
		}
	}
	NewSigner(identity.FromSeed([32]byte{1})).Sign(batch...)
	return batch
}

func parseAndVerify(v *Verifier, envelope Envelope) error {
	m, err := Parse(envelope)
	if err != nil {
		return err
	}
	return v.Verify(m)
}

func TestAnyChangeBreaksTheSignature(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		batch := readings(rapid.IntRange(1, 140).Draw(t, "count"))
		var verifier Verifier
		for _, m := range batch {
			if err := parseAndVerify(&verifier, m.Envelope); err != nil {
				t.Fatal(err)
			}
		}
		e := rapid.SampledFrom(batch).Draw(t, "victim").Envelope
		field := rapid.SampledFrom([][]byte{e.RawHeader, e.Proof, e.Meta, e.Body}).Draw(t, "field")
		field[rapid.IntRange(0, len(field)-1).Draw(t, "at")] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
		if parseAndVerify(&verifier, e) == nil {
			t.Fatal("an altered message was accepted")
		}
	})
}

// sentSingly returns messages of one stream, each with a signature of its own.
func sentSingly(count int) []*Message {
	signer, messages := NewSigner(identity.FromSeed([32]byte{1})), readings(count)
	for _, m := range messages {
		m.Previous = nil
		signer.Sign(m)
	}
	return messages
}

func TestNoChangeIsVouchedForByALaterMessage(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		send := rapid.SampledFrom([]func(int) []*Message{sentSingly, readings}).Draw(t, "how")
		run := send(rapid.IntRange(2, 70).Draw(t, "count"))
		victim := rapid.SampledFrom(run).Draw(t, "victim")
		field := rapid.SampledFrom([][]byte{victim.RawHeader, victim.Proof, victim.Meta, victim.Body}).Draw(t, "field")
		field[rapid.IntRange(0, len(field)-1).Draw(t, "at")] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
		var hasher Hasher
		var verifier Verifier
		for _, m := range slices.Backward(run) {
			parsed, err := Parse(m.Envelope)
			if err == nil {
				err = verifier.Check(new(hasher.Claim(parsed)))
			}
			if (err != nil) != (m == victim) {
				t.Fatalf("message %d, when %d was altered: %v", m.Seq, victim.Seq, err)
			}
		}
	})
}

// A signature that is never checked is the only one that can be wrong and pass.
func TestABatchIsNotCheckedIfItsOwnOriginNamesIt(t *testing.T) {
	first := readings(1)[0]
	clear(first.Proof)
	name := nameBatch(first.leaf(), first.Proof)
	for seed, vouches := range map[byte]bool{1: true, 2: false} {
		next := &Message{Header: Header{Kind: KindTopic, Name: "weather", Seq: 2, Previous: name[:]}}
		NewSigner(identity.FromSeed([32]byte{seed})).Sign(next)
		var verifier Verifier
		if err := verifier.Verify(next); err != nil || (verifier.Verify(first) == nil) != vouches {
			t.Errorf("origin %d: %v, or the first did not pass as it should", seed, err)
		}
	}
}

func TestEachBatchNamesTheOneBefore(t *testing.T) {
	for _, run := range [][]*Message{sentSingly(3), readings(2*batchSize + 1)} {
		for i := 1; i < len(run); i++ {
			before, here := new(Hasher).Claim(run[i-1]).batch, new(Hasher).Claim(run[i]).batch
			name := nameBatch(before.root, before.signature[:])
			if bytes.Equal(run[i].Previous, name[:]) != (before != here) {
				t.Errorf("message %d of %d names %x", i+1, len(run), run[i].Previous)
			}
		}
	}
}

func TestUnknownHeaderFieldsAreKept(t *testing.T) {
	signer, m := identity.FromSeed([32]byte{1}), readings(1)[0]
	fields, rest, _ := msgp.ReadMapHeaderBytes(m.RawHeader)
	m.RawHeader = msgp.AppendInt(msgp.AppendString(append(msgp.AppendMapHeader(nil, fields+1), rest...), "future"), 7)
	m.Proof = signer.Sign(signedText(m.leaf()))
	parsed, err := Parse(m.Envelope)
	if err != nil || new(Verifier).Verify(parsed) != nil || !bytes.Contains(parsed.RawHeader, []byte("future")) {
		t.Fatalf("a newer origin's message was not carried whole: %v", err)
	}
}

func TestOnlyTheQueuesNodeOpensASealedMessage(t *testing.T) {
	origin := identity.New()
	target := identity.New()
	carrier := identity.New()
	node := target.ID()
	header := Header{Kind: KindQueue, Node: node[:]}
	cipher, err := NewSealer(origin).Seal(&header)
	if err != nil {
		t.Fatal(err)
	}
	properties := []Property{{"name", "secret"}}
	meta, chunk := cipher.SealProperties(properties), cipher.SealChunk(0, []byte("secret"))
	header.Size = uint32(len(chunk))
	if bytes.Contains(slices.Concat(meta, chunk), []byte("secret")) || header.ContentSize() != 6 {
		t.Fatal("content is readable, or its size is wrong")
	}
	if _, err := NewSealer(carrier).Open(&header); !errors.Is(err, errUnreadable) {
		t.Errorf("a carrier got %v", err)
	}
	stolen := header
	stolen.Origin = carrier.ID()
	if cipher, _ := NewSealer(target).Open(&stolen); cipher.aead == nil {
		t.Error("no cipher")
	} else if _, err := cipher.OpenProperties(meta); err == nil {
		t.Error("a carrier passed the content off as its own")
	}
	cipher, _ = NewSealer(target).Open(&header)
	got, _ := cipher.OpenProperties(meta)
	body, err := cipher.OpenChunk(0, chunk)
	if err != nil || string(body) != "secret" || !slices.Equal(got, properties) {
		t.Errorf("the target read %q, %v, %v", body, got, err)
	}
}

func TestGolden(t *testing.T) {
	m := readings(3)[1]
	encoded, _ := m.Envelope.MarshalMsg(nil)
	golden.Check(t, "envelope", encoded)
	encoded, _ = sentSingly(2)[1].Envelope.MarshalMsg(nil)
	golden.Check(t, "envelope-with-previous", encoded)
	golden.Check(t, "id", fmt.Appendf(nil, "%s %x", m.ID, m.ID.Key()))
	receipt, _ := (&Receipt{Stem: m.ID.Stream, Queue: true, Spans: []uint32{1, 9}}).MarshalMsg(nil)
	golden.Check(t, "receipt", receipt)
	announcement, _ := (&Announcement{Version: 3, Name: "ridge", Interests: []string{"a.>"}}).MarshalMsg(nil)
	golden.Check(t, "announcement", announcement)
}

func FuzzParse(f *testing.F) {
	m := readings(3)[1]
	f.Add(m.RawHeader, m.Proof, m.Meta, m.Body)
	m.Session = &Session{Timeout: 5, Parts: []Part{{Name: "weather", First: 1, Count: 3}}}
	inSession, _ := m.Header.MarshalMsg(nil)
	f.Add(inSession, m.Proof, m.Meta, m.Body)
	sealer := NewSealer(identity.New())
	f.Fuzz(func(t *testing.T, header, proof, meta, body []byte) {
		_, _ = new(Receipt).UnmarshalMsg(body)
		_, _ = new(Announcement).UnmarshalMsg(body)
		parsed, err := Parse(Envelope{header, proof, meta, body})
		if err != nil {
			return
		}
		if id, err := ParseID(parsed.ID.String()); err != nil || id != parsed.ID {
			t.Fatalf("ID %v reads back as %v, %v", parsed.ID, id, err)
		}
		if cipher, err := sealer.Open(&parsed.Header); err == nil {
			_, _ = cipher.OpenProperties(meta)
		}
		if new(Verifier).Verify(parsed) == nil && !bytes.Equal(body, m.Body) {
			t.Fatal("a forged message was accepted")
		}
	})
}

// A member that its session listed twice would be delivered twice.
func TestASessionNamesEachDestinationOnce(t *testing.T) {
	part := Part{Name: "t", First: 1, Count: 1}
	for count, valid := range map[int]bool{1: true, 2: false} {
		session := &Session{Parts: []Part{part, part}[:count]}
		m := &Message{Header: Header{Kind: KindTopic, Name: "t", Seq: 1, Session: session}}
		NewSigner(identity.New()).Sign(m)
		if _, err := Parse(m.Envelope); (err == nil) != valid {
			t.Errorf("with the part %d times: %v", count, err)
		}
	}
}
