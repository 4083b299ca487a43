package mesh

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/sociability"
)

type noConsumers struct{}

func (noConsumers) Claim(*buffer.Entry, *message.Message)         {}
func (noConsumers) Revealed()                                     {}
func (noConsumers) ClaimSession(Assembly)                         {}
func (noConsumers) Removed(*buffer.Entry, buffer.Reason)          {}
func (noConsumers) Overdue(time.Duration, *buffer.Entry)          {}
func (noConsumers) Tick(time.Duration, bool)                      {}
func (noConsumers) Subscribers(*message.Message) ([]uint32, bool) { return nil, false }
func (noConsumers) ReleaseRead() bool                             { return false }
func (noConsumers) DescribeDurable(uint32) (string, string)       { return "", "" }
func (noConsumers) DeadLetterBytes() int64                        { return 0 }

// withContact runs a test in virtual time on a core that subscribes to the topic "t".
func withContact(t *testing.T, test func(t *testing.T, c *Core, k *Contact)) {
	synctest.Test(t, func(t *testing.T) {
		log := slog.New(slog.DiscardHandler)
		c, err := Open(Options{
			Identity: identity.New(), BeginEpoch: identity.History{}.Next, StoreDir: t.TempDir(), Limit: 1 << 20, Policy: "epidemic",
			Sociability: sociability.DefaultConfig(), Battery: func() float64 { return 1 }, Time: clock.NewFake(), Health: health.NewBoard(log), Log: log,
		})
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		c.Lock()
		c.Attach(noConsumers{}, []string{"t"})
		c.Unlock()
		test(t, c, c.Meet(identity.New().ID()).Open(nil))
	})
}

// session returns messages to "t" that live so long, in a session that waits for a year.
func session(lifetimes ...time.Duration) (parcels []antientropy.Parcel) {
	var members []*message.Message
	for i, ttl := range lifetimes {
		members = append(members, &message.Message{Header: message.Header{Kind: message.KindTopic, Name: "t", Seq: uint32(i + 1), TTL: uint64(ttl.Milliseconds())}})
		parcels = append(parcels, antientropy.Parcel{Message: members[i]})
	}
	bindSession(members, 365*24*time.Hour)
	message.NewSigner(identity.New()).Sign(members...)
	return parcels
}

func TestANameInTheWrongCaseIsRefusedWithTheRightOne(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, _ *Contact) {
		c.options.Name = "ridge"
		if _, err := c.Resolve("Ridge"); !errors.Is(err, ErrUnknownNode) || !strings.Contains(err.Error(), `"ridge"`) {
			t.Error(err)
		}
	})
}

func TestAnAnnouncementOutranksOneThatHasExpiredHere(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, _ *Contact) {
		first := *c.directory.nodes[c.self]
		c.Lock()
		c.store.Remove(first.source, buffer.Expired)
		c.Unlock()
		time.Sleep(time.Second)
		if c.Tick(); c.directory.nodes[c.self].version <= first.version {
			t.Errorf("version %d followed %d", c.directory.nodes[c.self].version, first.version)
		}
	})
}

func TestOriginsWithLikeKeysHaveLanesOfTheirOwn(t *testing.T) {
	withContact(t, func(t *testing.T, _ *Core, k *Contact) {
		if lanes := []uint8{k.laneOf(1 << 32), k.laneOf(2 << 32), k.laneOf(1 << 32)}; lanes[0] == lanes[1] || lanes[0] != lanes[2] {
			t.Error(lanes)
		}
	})
}

func TestAYieldingContactThatGoesOnIsGivenOthersControlMessages(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, source *Contact) {
		yield := make(chan struct{})
		close(yield)
		k := c.Meet(identity.New().ID()).Open(yield)
		time.Sleep(time.Second)
		k.Candidates()
		receipt := &message.Message{Header: message.Header{Kind: message.KindReceipt, Seq: 1, TTL: 60000}}
		message.NewSigner(identity.New()).Sign(receipt)
		source.Take(context.Background(), []antientropy.Parcel{{Message: receipt}})
		atOnce, _ := k.Candidates()
		time.Sleep(2 * time.Second)
		if later, _ := k.Candidates(); len(atOnce) != 0 || len(later) != 1 || later[0].Stream != receipt.ID.Stream {
			t.Errorf("it was offered %v, and then %v", atOnce, later)
		}
	})
}

func TestNoContactSendsAMessageThatCouldStillBeCancelledAfterAPowerCut(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, _ *Contact) {
		draft, _ := c.Draft(Outgoing{Kind: message.KindTopic, Name: "u", TTL: time.Hour}, strings.NewReader("m"))
		c.Lock()
		_, err := c.Publish([]*Draft{draft}, Grouping{})
		commit := c.Commit()
		c.Unlock()
		if err := errors.Join(err, commit.Wait(context.Background())); err != nil {
			t.Fatal(err)
		}
		batch := antientropy.Batch{Stream: draft.ID().Stream}
		batch.Seqs.Add(draft.ID().Seq)
		lend := func() <-chan struct{} {
			p := c.Meet(identity.New().ID())
			p.Heard(wire.Standing{}, [wire.ShelfCount]uint64{}, true)
			return p.Open(nil).Lend([]antientropy.Batch{batch})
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
		if c.Tick(); len(c.sessions.byKey) != 0 || c.Status().Usage.Messages != 0 {
			t.Errorf("%d sessions wait, with %d messages", len(c.sessions.byKey), c.Status().Usage.Messages)
		}
	})
}

func TestAMemberIsNotShownByTheCommitThatOnlyStoredIt(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, k *Contact) {
		members := session(time.Hour, time.Hour)
		c.Lock()
		defer c.Unlock()
		take := func(parcel antientropy.Parcel) *buffer.Entry {
			e, _ := k.admit(parcel)
			k.received(e, parcel)
			c.releaseSessions()
			return e
		}
		await := func(commit *buffer.Commit) {
			c.Unlock()
			defer c.Lock()
			if err := commit.Wait(context.Background()); err != nil {
				t.Fatal(err)
			}
		}
		first, storing := take(members[0]), c.Commit()
		take(members[1])
		if await(storing); !first.Is(buffer.Pending) {
			t.Error("it may be shown before the rest of its session is on disk")
		}
		if await(c.Commit()); first.Is(buffer.Pending) || !first.Is(buffer.Delivered) || !first.Is(buffer.Shared) {
			t.Errorf("it is %+v after both commits", *first)
		}
	})
}

func TestAFailedSecondDownloadLeavesTheWholeMessageAlone(t *testing.T) {
	withContact(t, func(t *testing.T, c *Core, k *Contact) {
		chunk := make([]byte, message.ChunkSize)
		m := &message.Message{Header: message.Header{Kind: message.KindTopic, Name: "t", Seq: 1, TTL: 60000, Size: 2 * message.ChunkSize}}
		m.Body = message.AppendChunkHash(message.AppendChunkHash(nil, chunk), chunk)
		message.NewSigner(identity.New()).Sign(m)
		slow, _ := k.Begin(antientropy.Parcel{Message: m})
		quick, _ := c.Meet(identity.New().ID()).Open(nil).Begin(antientropy.Parcel{Message: m})
		if quick.Write(0, chunk) != nil || quick.Write(1, chunk) != nil || quick.Finish(context.Background()) != wire.Stored {
			t.Fatal("it was not stored")
		}
		_ = slow.(*download).body.Close() // so that its sync fails
		if slow.Finish(context.Background()); c.Status().Usage.Messages != 1 {
			t.Error("a message that had been confirmed was removed")
		}
	})
}
