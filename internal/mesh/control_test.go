package mesh

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/testkit/golden"
)

var (
	samplePage    = message.PageReceipt{Origin: identity.ID{1}, Epoch: 2, Page: 3, Spans: []uint32{3 * message.PageSpan, 5}}
	sampleRefusal = message.Refusal{
		Origin: identity.ID{1}, Epoch: 2, Spans: []uint32{3, 4},
		Never: []message.Run{{Stream: message.StreamID{5}, First: 6, Count: 7}}, Size: 8, Limit: 9,
	}
	sampleRollback = message.Refusal{Origin: identity.ID{1}, Epoch: 2, RolledBack: sampleRefusal.Never}
)

func TestPageReceiptsAndRefusalsKeepTheirBytes(t *testing.T) {
	page, _ := samplePage.MarshalMsg(nil)
	golden.Check(t, "page-receipt", page)
	refusal, _ := sampleRefusal.MarshalMsg(nil)
	golden.Check(t, "refusal", refusal)
	rollback, _ := sampleRollback.MarshalMsg(nil)
	golden.Check(t, "rollback", rollback)
}

// hear gives the contact a control message from a node.
func hear(k *Contact, from *identity.Identity, kind message.Kind, body []byte) {
	m := controlMessage(kind, "any", time.Hour, body)
	m.Origin, m.Seq, m.Size = from.ID(), 1, uint32(len(body))
	message.NewSigner(from).Sign(m)
	k.Take(context.Background(), []antientropy.Parcel{{Message: m}})
}

func TestOnlyAQueuesOwnNodeCanReceiptItByPage(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, k *Contact) {
		destination := identity.New()
		draft, _ := c.Draft(Outgoing{Kind: message.KindQueue, Name: "q", Node: destination.ID(), TTL: time.Hour}, strings.NewReader("m"))
		c.Lock()
		_, err := c.Publish([]*Draft{draft}, Grouping{})
		c.Unlock()
		if err != nil {
			t.Fatal(err)
		}
		wholePage := message.PageReceipt{Origin: c.self, Epoch: uint64(c.instance), Spans: []uint32{0, message.PageSpan - 1}}
		everything, _ := wholePage.MarshalMsg(nil)
		for _, step := range []struct {
			signer *identity.Identity
			want   State
		}{{identity.New(), Queued}, {destination, Delivered}} {
			hear(k, step.signer, message.KindPageReceipt, everything)
			if sent, _ := c.Sent(draft.ID()); sent.State != step.want {
				t.Errorf("it is %s, and should be %s", sent.State, step.want)
			}
		}
	})
}

func FuzzReceiptsAndRefusals(f *testing.F) {
	page, _ := samplePage.MarshalMsg(nil)
	refusal, _ := sampleRefusal.MarshalMsg(nil)
	rollback, _ := sampleRollback.MarshalMsg(nil)
	receipt, _ := (&message.Receipt{Queue: true, Spans: []uint32{1, 2}}).MarshalMsg(nil)
	for _, seed := range [][]byte{page, refusal, rollback, receipt} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		for _, kind := range []message.Kind{message.KindReceipt, message.KindPageReceipt} {
			r := parseReceipt(controlMessage(kind, "", time.Hour, body))
			if r != nil && r.subject.isPage() != (kind == message.KindPageReceipt) {
				t.Fatalf("a receipt of kind %d is about %+v", kind, r.subject)
			}
		}
		r := parseRefusal(controlMessage(message.KindRefusal, "", time.Hour, body))
		if r != nil && (r.size < 0 || r.limit < 0 || max(len(r.never), len(r.rolledBack)) > message.MaxSessionParts) {
			t.Fatalf("a refusal out of range: %+v", r)
		}
	})
}

func TestAPeerOnTheOverlayThatHasRestartedIsOfferedEverythingAgain(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, _ *Contact) {
		time.Sleep(time.Second) // for the node's own announcement
		p := c.MeetFar(identity.New().ID())
		var offers []int
		for _, epoch := range []identity.Epoch{1, 1, 2} {
			p.NoteRun(epoch)
			k := p.Open(nil)
			batches, _ := k.Candidates()
			for _, batch := range batches {
				k.Settle(batch.Stream, batch.Seqs, wire.Held)
			}
			k.Close()
			offers = append(offers, len(batches))
		}
		if !slices.Equal(offers, []int{1, 0, 1}) {
			t.Errorf("it was made %v offers", offers)
		}
	})
}
