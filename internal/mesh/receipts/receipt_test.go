package receipts

import (
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/mesh/controlmsg"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/testkit/golden"
)

var samplePage = message.PageReceipt{
	Origin: identity.ID{1},
	Epoch:  2,
	Page:   3,
	Spans:  []uint32{3 * message.PageSpan, 5},
}

func TestPageReceiptsKeepTheirBytes(t *testing.T) {
	page, _ := samplePage.MarshalMsg(nil)
	golden.Check(t, "page-receipt", page)
}

func FuzzReceipts(f *testing.F) {
	page, _ := samplePage.MarshalMsg(nil)
	receipt, _ := (&message.Receipt{Queue: true, Spans: []uint32{1, 2}}).MarshalMsg(nil)
	f.Add(page)
	f.Add(receipt)
	f.Fuzz(func(t *testing.T, body []byte) {
		for _, kind := range []message.Kind{message.KindReceipt, message.KindPageReceipt} {
			r := parse(controlmsg.New(kind, "", time.Hour, body))
			if r != nil && r.subject.IsPage() != (kind == message.KindPageReceipt) {
				t.Fatalf("a receipt of kind %d is about %+v", kind, r.subject)
			}
		}
	})
}
