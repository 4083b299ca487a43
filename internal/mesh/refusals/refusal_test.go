package refusals

import (
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/mesh/controlmsg"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/testkit/golden"
)

var (
	sampleRuns = []message.Run{{Stream: message.StreamID{5}, First: 6, Count: 7}}
	samples    = map[string]message.Refusal{
		"refusal":  {Origin: identity.ID{1}, Epoch: 2, Spans: []uint32{3, 4}, Never: sampleRuns, Size: 8, Limit: 9},
		"rollback": {Origin: identity.ID{1}, Epoch: 2, RolledBack: sampleRuns},
	}
)

func TestRefusalsKeepTheirBytes(t *testing.T) {
	for name, sample := range samples {
		encoded, _ := sample.MarshalMsg(nil)
		golden.Check(t, name, encoded)
	}
}

func FuzzRefusals(f *testing.F) {
	for _, sample := range samples {
		encoded, _ := sample.MarshalMsg(nil)
		f.Add(encoded)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		r := parse(controlmsg.New(message.KindRefusal, "", time.Hour, body))
		if r == nil {
			return
		}
		if r.Size < 0 || r.Limit < 0 || max(len(r.Never), len(r.RolledBack)) > message.MaxSessionParts {
			t.Fatalf("a refusal out of range: %+v", r)
		}
	})
}
