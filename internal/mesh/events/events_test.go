package events

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/message"
)

func TestABurstIsOneEventUntilAWatcherHasSeenIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log Log
		add := func(seq uint32) {
			log.Add(Event{Kind: Received, Seqs: seqset.Range{First: seq, Last: seq}})
			log.Add(Event{Kind: Delivered, Seqs: seqset.Range{First: seq, Last: seq}})
		}
		for seq := range uint32(10000) {
			add(seq + 1)
		}
		seen, _ := log.After(t.Context(), 0)
		add(10001)
		if more, _ := log.After(t.Context(), 2); len(seen) != 2 || seen[0].Seqs.Last != 10000 || len(more) != 2 || len(log.About(message.ID{Seq: 77})) != 2 {
			t.Errorf("saw %v and then %v", seen, more)
		}
	})
}

func TestTheLogAndTheSeriesAreBounded(t *testing.T) {
	var log Log
	var series Series
	log.Add(Event{Kind: Contact})
	for i := range 400000 {
		log.Add(Event{Kind: Met})
		series.Add(Sample{At: time.Duration(i) * time.Second})
	}
	all, _ := log.After(t.Context(), 0)
	if samples := series.Samples(); len(all) > 2*Kept || len(log.Contacts()) != 1 || len(samples) > samplesKept || samples[len(samples)-1].At-samples[0].At < 24*time.Hour {
		t.Errorf("%d events, %d contacts, %d samples", len(all), len(log.Contacts()), len(samples))
	}
}
