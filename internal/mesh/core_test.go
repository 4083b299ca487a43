package mesh

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/mesh/controlmsg"
	"github.com/jims-mesh/jims/internal/mesh/directory"
	"github.com/jims-mesh/jims/internal/mesh/outbox"
	"github.com/jims-mesh/jims/internal/mesh/sessions"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/routing/evict"
	"github.com/jims-mesh/jims/sociability"
)

type noConsumers struct{}

func (noConsumers) Claim(*Locked, *buffer.Entry, *message.Message)         {}
func (noConsumers) Revealed(*Locked)                                       {}
func (noConsumers) ClaimSession(*Locked, sessions.Assembly)                {}
func (noConsumers) Removed(*Locked, *buffer.Entry, buffer.Reason)          {}
func (noConsumers) Overdue(*Locked, time.Duration, *buffer.Entry)          {}
func (noConsumers) Tick(*Locked, time.Duration, bool)                      {}
func (noConsumers) Subscribers(*Locked, *message.Message) ([]uint32, bool) { return nil, false }
func (noConsumers) ReleaseRead(*Locked) bool                               { return false }
func (noConsumers) DescribeDurable(*Locked, uint32) (string, string)       { return "", "" }
func (noConsumers) DeadLetterBytes(*Locked) int64                          { return 0 }

var (
	radio   = Link{Shared: true}
	overlay = Link{Metered: true, Distant: true}
)

// withContact runs a test in virtual time on a core called "ridge" that subscribes to the topic "t".
func withContact(t *testing.T, test func(t *testing.T, c *Core, k *Contact)) {
	synctest.Test(t, func(t *testing.T) {
		log := slog.New(slog.DiscardHandler)
		c, err := Open(Options{
			Identity:    identity.New(),
			BeginEpoch:  identity.History{}.Next,
			Name:        "ridge",
			StoreDir:    t.TempDir(),
			Limit:       1 << 20,
			Policy:      "epidemic",
			Sociability: sociability.DefaultConfig(),
			Battery:     func() float64 { return 1 },
			Time:        clock.NewFake(),
			Health:      health.NewBoard(log),
			Log:         log,
		})
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		c.Do(func(n *Locked) { n.Attach(noConsumers{}, []string{"t"}) })
		test(t, c, meet(c, radio).Open(1, 0, nil))
	})
}

func meet(c *Core, link Link) *Peer { return c.Meet(identity.New().ID(), link) }

func await(t *testing.T, commit *buffer.Commit) {
	t.Helper()
	if err := commit.Wait(context.Background()); err != nil {
		t.Fatal(err)
	}
}

// publish returns once a message that lives for an hour is on disk.
func publish(t *testing.T, c *Core, out Outgoing) message.ID {
	t.Helper()
	out.TTL = time.Hour
	draft, _ := c.Draft(out, strings.NewReader("m"))
	commit, err := Try(c, func(n *Locked) (*buffer.Commit, error) {
		_, err := n.Publish([]*Draft{draft}, Grouping{})
		return n.Commit(), err
	})
	if err != nil {
		t.Fatal(err)
	}
	await(t, commit)
	return draft.ID()
}

// hear gives the contact a control message from a node.
func hear(k *Contact, from *identity.Identity, kind message.Kind, body []byte) *message.Message {
	m := controlmsg.New(kind, "any", time.Hour, body)
	m.Origin = from.ID()
	m.Seq = 1
	m.Size = uint32(len(body))
	message.NewSigner(from).Sign(m)
	k.Take(context.Background(), []antientropy.Parcel{{Message: m}})
	return m
}

// session returns messages to "t" that live so long, in a session that waits for a year.
func session(lifetimes ...time.Duration) (parcels []antientropy.Parcel) {
	var members []*message.Message
	for i, ttl := range lifetimes {
		seq := uint32(i + 1)
		header := message.Header{Kind: message.KindTopic, Name: "t", Seq: seq, TTL: uint64(ttl.Milliseconds())}
		members = append(members, &message.Message{Header: header})
		parcels = append(parcels, antientropy.Parcel{Message: members[i]})
	}
	bindSession(members, 365*24*time.Hour)
	message.NewSigner(identity.New()).Sign(members...)
	return parcels
}

func TestANameInTheWrongCaseIsRefusedWithTheRightOne(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, _ *Contact) {
		_, err := c.Resolve("Ridge")
		if !errors.Is(err, directory.ErrUnknownNode) || !strings.Contains(err.Error(), `"ridge"`) {
			t.Error(err)
		}
	})
}

func TestAnAnnouncementOutranksOneThatHasExpiredHere(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, _ *Contact) {
		own := func(n *Locked) *directory.Listing { return n.directory.Get(c.self) }
		first := Get(c, own)
		c.Do(func(n *Locked) { n.Store.Remove(first.Source, buffer.Expired) })
		time.Sleep(time.Second)
		c.Tick()
		if second := Get(c, own); second.Version <= first.Version {
			t.Errorf("version %d followed %d", second.Version, first.Version)
		}
	})
}

func TestOriginsWithLikeKeysHaveLanesOfTheirOwn(t *testing.T) {
	var l lanes
	dealt := []uint8{l.of(1 << 32), l.of(2 << 32), l.of(1 << 32)}
	if dealt[0] == dealt[1] || dealt[0] != dealt[2] {
		t.Error(dealt)
	}
}

func TestAYieldingContactThatGoesOnIsGivenOthersControlMessages(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, source *Contact) {
		yield := make(chan struct{})
		close(yield)
		k := meet(c, radio).Open(1, 0, yield)
		time.Sleep(time.Second)
		k.Candidates()
		receipt := hear(source, identity.New(), message.KindReceipt, nil)
		atOnce, _ := k.Candidates()
		time.Sleep(2 * time.Second)
		later, _ := k.Candidates()
		if len(atOnce) != 0 || len(later) != 1 || later[0].Stream != receipt.ID.Stream {
			t.Errorf("it was offered %v, and then %v", atOnce, later)
		}
	})
}

func TestNoContactSendsAMessageThatCouldStillBeCancelledAfterAPowerCut(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, _ *Contact) {
		id := publish(t, c, Outgoing{Kind: message.KindTopic, Name: "u"})
		batch := antientropy.Batch{Stream: id.Stream}
		batch.Seqs.Add(id.Seq)
		lend := func() <-chan struct{} {
			p := meet(c, radio)
			p.Heard(Beacon{}, true)
			return p.Open(1, 0, nil).Lend([]antientropy.Batch{batch})
		}
		if first, second := lend(), lend(); first == nil || second != first {
			t.Error("the second does not wait for the first's commit")
		}
	})
}

func TestASessionIsDroppedOnceAMemberHasExpired(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, k *Contact) {
		k.Take(context.Background(), session(time.Hour, time.Minute, time.Hour)[:2])
		time.Sleep(time.Minute + time.Second)
		c.Tick()
		waiting := Get(c, func(n *Locked) int { return n.sessions.Len() })
		if held := c.Status().Usage.Messages; waiting != 0 || held != 0 {
			t.Errorf("%d sessions wait, with %d messages", waiting, held)
		}
	})
}

func TestAMemberThatExpiredWithoutAFateIsStillTraced(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, k *Contact) {
		members := session(time.Minute, time.Minute)
		k.Take(context.Background(), members[:1])
		time.Sleep(time.Minute + time.Second)
		c.Tick()
		trace, err := c.Trace(members[0].ID)
		if err != nil || trace.Held || !strings.Contains(trace.Reason, "lifetime ended") {
			t.Errorf("its trace is %+v, %v", trace, err)
		}
	})
}

func TestAMemberIsNotShownByTheCommitThatOnlyStoredIt(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, k *Contact) {
		members := session(time.Hour, time.Hour)
		take := func(n *Locked, parcel antientropy.Parcel) {
			k.take(n, parcel)
			n.sessions.Release()
		}
		first := func(n *Locked) buffer.Entry { return *n.Store.Get(members[0].ID) }
		await(t, Get(c, func(n *Locked) *buffer.Commit {
			take(n, members[0])
			storing := n.Commit()
			take(n, members[1])
			return storing
		}))
		if e := Get(c, first); !e.Is(buffer.Pending) {
			t.Error("it may be shown before the rest of its session is on disk")
		}
		await(t, Get(c, (*Locked).Commit))
		if e := Get(c, first); e.Is(buffer.Pending) || !e.Is(buffer.Delivered) || !e.Is(buffer.Shared) {
			t.Errorf("it is %+v after both commits", e)
		}
	})
}

func TestAFailedSecondDownloadLeavesTheWholeMessageAlone(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, k *Contact) {
		chunk := make([]byte, message.ChunkSize)
		header := message.Header{Kind: message.KindTopic, Name: "t", Seq: 1, TTL: 60000, Size: 2 * message.ChunkSize}
		m := &message.Message{Header: header}
		m.Body = message.AppendChunkHash(message.AppendChunkHash(nil, chunk), chunk)
		message.NewSigner(identity.New()).Sign(m)
		slow, _ := k.Begin(antientropy.Parcel{Message: m})
		quick, _ := meet(c, radio).Open(1, 0, nil).Begin(antientropy.Parcel{Message: m})
		err := errors.Join(quick.Write(0, chunk), quick.Write(1, chunk))
		if err != nil || quick.Finish(context.Background()) != wire.Stored {
			t.Fatal("it was not stored")
		}
		_ = slow.(*download).body.Close() // so that its sync fails
		slow.Finish(context.Background())
		if c.Status().Usage.Messages != 1 {
			t.Error("a message that had been confirmed was removed")
		}
	})
}

func TestOnlyAQueuesOwnNodeCanReceiptItByPage(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, k *Contact) {
		destination := identity.New()
		id := publish(t, c, Outgoing{Kind: message.KindQueue, Name: "q", Node: destination.ID()})
		wholePage := message.PageReceipt{
			Origin: c.self,
			Epoch:  uint64(c.instance),
			Spans:  []uint32{0, message.PageSpan - 1},
		}
		everything, _ := wholePage.MarshalMsg(nil)
		for _, step := range []struct {
			signer *identity.Identity
			want   outbox.State
		}{{identity.New(), outbox.Queued}, {destination, outbox.Delivered}} {
			hear(k, step.signer, message.KindPageReceipt, everything)
			if sent, _ := c.Sent(id); sent.State != step.want {
				t.Errorf("it is %s, and should be %s", sent.State, step.want)
			}
		}
	})
}

// takeAll has a peer say that it holds whatever it is offered in one contact, and returns how many batches that was.
func takeAll(p *Peer, epoch identity.Epoch) int {
	k := p.Open(epoch, 0, nil)
	defer k.Close()
	batches, _ := k.Candidates()
	for _, batch := range batches {
		k.Settle(batch.Stream, batch.Seqs, wire.Held)
	}
	return len(batches)
}

func TestAPeerOnTheOverlayThatHasRestartedIsOfferedEverythingAgain(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, _ *Contact) {
		time.Sleep(time.Second) // for the node's own announcement
		p := meet(c, overlay)
		offers := []int{takeAll(p, 1), takeAll(p, 1), takeAll(p, 2)}
		if !slices.Equal(offers, []int{1, 0, 1}) {
			t.Errorf("it was made %v offers", offers)
		}
	})
}

func TestOnlyAMeteredLinkIsSparedChecksAndOthersReceipts(t *testing.T) {
	for _, metered := range []bool{false, true} {
		withContact(t, func(t *testing.T, c *Core, k *Contact) {
			time.Sleep(time.Second)
			p := meet(c, Link{Metered: metered, Distant: true})
			p.Describe(nil, Reach{Edge: true})
			takeAll(p, 1)
			time.Sleep(10 * time.Minute)
			if checked := p.Need() != NoNeed; checked == metered {
				t.Errorf("metered is %v, and after ten minutes checked is %v", metered, checked)
			}
			takeAll(p, 1)
			receipt, _ := (&message.Receipt{Spans: []uint32{1, 1}}).MarshalMsg(nil)
			hear(k, identity.New(), message.KindReceipt, receipt)
			if called := p.Need() != NoNeed; called == metered {
				t.Errorf("metered is %v, and for a stranger's receipt called is %v", metered, called)
			}
			if offers := takeAll(p, 1); offers != 1 {
				t.Errorf("its next contact had %d offers", offers)
			}
		})
	}
}

func TestOnlyAPeerOnASharedLinkIsMet(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, _ *Contact) {
		for _, link := range []Link{radio, overlay, {}} {
			p := meet(c, link)
			p.Heard(Beacon{}, true)
			if _, _, met := c.LastMeeting(p.id); met != link.Shared {
				t.Errorf("on %+v, met is %v", link, met)
			}
		}
	})
}

func TestACopyThatWasRefusedIsOfferedAgainOnlyWhenItFits(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, k *Contact) {
		id := publish(t, c, Outgoing{Kind: message.KindTopic, Name: "u"})
		// offer reports whether the message is offered to a peer that says that anything may displace what it has.
		offer := func(room int64) bool {
			profile, _ := (&wire.Profile{Room: evict.Summary{Room: room}}).MarshalMsg(nil)
			if err := k.Learn(profile, nil); err != nil {
				t.Fatal(err)
			}
			batches, _ := k.Candidates()
			at := slices.IndexFunc(batches, func(batch antientropy.Batch) bool { return batch.Stream == id.Stream })
			if at >= 0 {
				k.Settle(id.Stream, batches[at].Seqs, wire.Refused)
			}
			time.Sleep(maxRetry)
			return at >= 0
		}
		offered := []bool{offer(0), offer(0), offer(0), offer(1 << 20)}
		if !slices.Equal(offered, []bool{true, false, false, true}) {
			t.Errorf("offered: %v", offered)
		}
	})
}
