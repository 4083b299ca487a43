package message

import (
	"reflect"
	"testing"
)

// msgp's limit on arrays also applies to byte strings, so it must allow for the largest of them.
func TestLargestEnvelopeDecodes(t *testing.T) {
	want := Envelope{
		RawHeader: make([]byte, maxHeader),
		Proof:     make([]byte, maxProof),
		Meta:      make([]byte, MaxMeta),
		Body:      make([]byte, ChunkSize),
	}
	encoded, _ := want.MarshalMsg(nil)
	var got Envelope
	if _, err := got.UnmarshalMsg(encoded); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatal(err)
	}
}
