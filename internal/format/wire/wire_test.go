package wire

import (
	"reflect"
	"testing"

	"github.com/tinylib/msgp/msgp"

	"github.com/jims-mesh/jims/internal/routing"
	"github.com/jims-mesh/jims/internal/routing/evict"
	"github.com/jims-mesh/jims/internal/testkit/golden"
)

type record interface {
	msgp.Marshaler
	msgp.Unmarshaler
}

func TestRecordsKeepTheirBytesAndIgnoreUnknownFields(t *testing.T) {
	standing := Standing{Sociable: true, Score: 1.5, Hint: 7, Topics: []byte{1, 2}, Uplink: 2}
	bulletin := &Bulletin{[]byte{2}, []byte{3}, []byte{4}}
	for name, want := range map[string]record{
		"beacon": &Beacon{
			Node:     [32]byte{1},
			Epoch:    2,
			Counter:  3,
			Port:     4747,
			Interval: 1000,
			Digests:  [2]uint64{4, 5},
			Standing: standing,
		},
		"greeting": &Greeting{Epoch: 1 << 40, Negative: true},
		"profile": &Profile{
			standing,
			evict.Summary{Room: 1, Lowest: 2, Share: 3, Crowded: []uint64{4}},
			[]byte{5},
			[]uint64{6},
			0,
		},
		"hello":  &Hello{1, 1, Shelves{[2]uint64{2, 3}, [2]uint32{4, 5}}, []byte{6}},
		"offer":  &Offer{Groups: []Group{{[12]byte{1}, 2, 3, []uint32{4, 5}}}, More: true},
		"answer": &Answer{[]Item{{1, Damaged, []uint32{2, 3}}}},
		"parcel": &Parcel{
			1, 2, 3, routing.Copy{Hops: 1, Tickets: 2}, 4, []byte{5}, 6, []byte{7}, 8, []byte{9}, []byte{10},
		},
		"chunk-request":  &ChunkRequest{1, 2, []uint32{3, 4}, 0},
		"chunk":          &Chunk{1, 2, 3, []byte{4}, 0},
		"sketch-request": &SketchRequest{Data, 2, 3, 4},
		"sketch":         &Sketch{Data, []byte{1}},

		"beacon-with-bulletin": &Beacon{Datagrams: 1, Direct: true, Bulletin: bulletin},
		"greeting-able":        &Greeting{Epoch: 1, Abilities: ReadsTight | ReadsSlices | ReadsPacked},
		"offer-partial":        &Offer{Partial: true},
		"slice-request":        &ChunkRequest{1, 2, []uint32{3, 4}, 5},
		"slice":                &Chunk{1, 2, 3, []byte{4}, 5},
	} {
		encoded, _ := want.MarshalMsg(nil)
		golden.Check(t, name, encoded)
		fields, rest, _ := msgp.ReadMapHeaderBytes(encoded)
		extended := append(msgp.AppendInt(msgp.AppendString(msgp.AppendMapHeader(nil, fields+1), "future"), 1), rest...)
		got := reflect.New(reflect.TypeOf(want).Elem()).Interface().(record)
		if _, err := got.UnmarshalMsg(extended); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s read back as %+v, %v", name, got, err)
		}
	}
}
