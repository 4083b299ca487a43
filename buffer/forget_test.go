package buffer

import (
	"encoding/binary"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/message"
)

// remember gives the history so many streams of one message, each with some flags and an hour to live.
func (f *fixture) remember(count int, flags Flags) {
	for range count {
		stream := &Stream{Route: message.Route{Kind: message.KindTopic}}
		binary.BigEndian.PutUint64(stream.ID[:], uint64(len(f.histories))+1)
		f.recordFate(&Entry{Stream: stream, Seq: 1, Flags: flags, Deadline: f.Now() + time.Hour}, FateDelivered)
	}
	clear(f.changes.pages) // writing them is not what is tested
}

func TestLocalTopicsNeverPushOutAStreamWhoseCopiesMayBeAlive(t *testing.T) {
	f := open(t, t.TempDir(), 1<<20)
	defer func() { f.close() }()
	remote := f.offer(signed("t", 1, 4, time.Hour, 1), Delivered)
	f.Remove(remote, Consumed)
	f.close()
	f.open()
	f.machine.Sleep(time.Minute)
	f.remember(maxHistories+500, Own|Delivered)
	f.Tick()
	if len(f.histories) > maxHistories || f.Fate(remote.ID()) != FateDelivered {
		t.Errorf("%d histories; the remote message's fate is %v", len(f.histories), f.Fate(remote.ID()))
	}
}

func TestAHistoryFullOfLivingStreamsTakesNoMoreAndForgetsNone(t *testing.T) {
	f := open(t, t.TempDir(), 1<<20)
	defer f.close()
	const count = overdraft*maxHistories + 1
	f.remember(count, Delivered)
	known, unknown := message.StreamID{7: 1}, message.StreamID{1}
	f.Tick()
	if len(f.histories) != count || !f.CanRemember(known) || f.CanRemember(unknown) {
		t.Fatalf("%d histories of %d; room for a new one: %v", len(f.histories), count, f.CanRemember(unknown))
	}
	f.machine.Sleep(2 * time.Hour)
	f.Tick()
	if len(f.histories) > maxHistories || !f.CanRemember(unknown) {
		t.Errorf("once they have expired there are %d; room for a new one: %v",
			len(f.histories), f.CanRemember(unknown))
	}
}
