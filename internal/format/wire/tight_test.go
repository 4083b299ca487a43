package wire

import (
	"bytes"
	"fmt"
	"testing"

	"pgregory.net/rapid"

	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/testkit/golden"
)

// signedBatch returns messages of one stream that share a signature.
func signedBatch(signer *message.Signer, first, count int) (batch []*message.Message) {
	for seq := first; seq < first+count; seq++ {
		body := fmt.Append(nil, "reading ", seq*seq)
		header := message.Header{
			Kind: message.KindTopic, Name: "t", TTL: 60000,
			Seq: uint32(seq), Serial: uint32(2 * seq), Timestamp: int64(1e12 + 777*seq), Size: uint32(len(body)),
		}
		envelope := message.Envelope{Meta: fmt.Append(nil, "meta ", seq/3), Body: body}
		batch = append(batch, &message.Message{Header: header, Envelope: envelope})
	}
	signer.Sign(batch...)
	return batch
}

// readAll fails the test unless every parcel is read as it was written.
func readAll(t rapid.TB, encoded []byte, written []Tight) {
	var reader TightReader
	var hasher message.Hasher
	for _, want := range written {
		got, rest, err := reader.Read(encoded, &hasher)
		if got.Apart {
			copy(got.Body, want.Body)
		}
		if err != nil || fmt.Sprint(got) != fmt.Sprint(want) {
			t.Fatalf("read %v, %v, where %v was written", got, err, want)
		}
		if !got.Apart {
			m, _ := message.Parse(got.Envelope)
			hasher.Claim(m)
		}
		encoded = rest
	}
	if len(encoded) > 0 {
		t.Fatalf("%d bytes are left over", len(encoded))
	}
}

func TestAnyChoiceOfParcelsInAnyOrderReadsBack(t *testing.T) {
	signer := message.NewSigner(identity.FromSeed([32]byte{1}))
	messages := append(signedBatch(signer, 1, 37), signedBatch(signer, 120, 16)...)
	rapid.Check(t, func(t *rapid.T) {
		var writer TightWriter
		var encoded []byte
		var written []Tight
		at := 0
		for range rapid.IntRange(1, 60).Draw(t, "count") {
			at = (at + rapid.SampledFrom([]int{1, 1, 1, 2, 5, 0, 40}).Draw(t, "step")) % len(messages)
			p := Tight{
				Group:    rapid.Uint32Range(0, 2).Draw(t, "group"),
				Seq:      messages[at].Seq,
				Age:      rapid.Int64Range(0, 1e12).Draw(t, "age"),
				Copy:     routing.Copy{Hops: rapid.Uint8Range(0, 1).Draw(t, "hops")},
				Envelope: messages[at].Envelope,
				Apart:    rapid.IntRange(0, 5).Draw(t, "apart") == 0,
			}
			encoded = writer.Append(encoded, p, rapid.IntRange(0, 5).Draw(t, "standalone") == 0)
			written = append(written, p)
		}
		readAll(t, encoded, written)
	})
}

func sampleParcels() (encoded []byte, written []Tight) {
	var writer TightWriter
	for _, m := range signedBatch(message.NewSigner(identity.FromSeed([32]byte{1})), 1, 16) {
		p := Tight{Group: 3, Seq: m.Seq, Age: int64(5000 - m.Seq), Copy: routing.Copy{Hops: 1}, Envelope: m.Envelope}
		encoded = writer.Append(encoded, p, false)
		written = append(written, p)
	}
	return encoded, written
}

func TestTightParcelsKeepTheirBytesAndSendEachHashOnce(t *testing.T) {
	encoded, written := sampleParcels()
	golden.Check(t, "tight-parcels", encoded)
	readAll(t, encoded, written)
	const signature, step, hash = 64, 21, 20
	for _, p := range written {
		for path := p.Proof[signature:]; len(path) > 0; path = path[step:] {
			siblingIsOnLeft := path[0] == 1
			want := 1
			if siblingIsOnLeft {
				want = 0
			}
			if sent := bytes.Count(encoded, path[1:1+hash]); sent != want {
				t.Errorf("a hash in the proof of message %d is sent %d times", p.Seq, sent)
			}
		}
	}
}

func FuzzTightParcels(f *testing.F) {
	encoded, _ := sampleParcels()
	f.Add(encoded)
	f.Fuzz(func(t *testing.T, data []byte) {
		var reader TightReader
		for len(data) > 0 {
			p, rest, err := reader.Read(data, new(message.Hasher))
			if err != nil {
				return
			}
			if len(rest) >= len(data) || len(p.RawHeader) > message.MaxEnvelope || len(p.Body) > message.MaxEnvelope {
				t.Fatalf("it read nothing, or a header of %d and a body of %d", len(p.RawHeader), len(p.Body))
			}
			data = rest
		}
	})
}
