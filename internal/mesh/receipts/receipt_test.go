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

var sampleSheet = message.ReceiptSheet{Lines: []message.Line{
	{Stream: [12]byte{1}, Spans: []uint32{1, 4}},
	{Stream: [12]byte{2}, Spans: []uint32{3, 0, 2, 1}},
}}

func TestSheetsKeepTheirBytesAndNeverFinishAQueueMessage(t *testing.T) {
	body, _ := sampleSheet.MarshalMsg(nil)
	golden.Check(t, "sheet", body)
	lines := parseAll(controlmsg.New(message.KindReceiptSheet, "0", time.Hour, body))
	if len(lines) != 2 || lines[0].numbers.Len() != 5 || lines[1].subject.Stream != [12]byte{2} || lines[0].queue {
		t.Errorf("it reads as %+v", lines)
	}
}

func FuzzSheets(f *testing.F) {
	body, _ := sampleSheet.MarshalMsg(nil)
	f.Add(body)
	f.Fuzz(func(t *testing.T, body []byte) {
		for _, r := range parseAll(controlmsg.New(message.KindReceiptSheet, "0", time.Hour, body)) {
			if r.queue || r.subject.IsPage() {
				t.Fatalf("a line is about %+v", r.subject)
			}
		}
	})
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
