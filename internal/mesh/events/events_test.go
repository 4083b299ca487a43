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
		more, _ := log.After(t.Context(), 2)
		if len(seen) != 2 || seen[0].Seqs.Last != 10000 || len(more) != 2 {
			t.Errorf("saw %v and then %v", seen, more)
		}
		if about := log.About(message.ID{Seq: 77}); len(about) != 2 {
			t.Errorf("one message of the burst has the events %v", about)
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
	if len(all) > 2*Kept || len(log.Contacts()) != 1 {
		t.Errorf("%d events, %d contacts", len(all), len(log.Contacts()))
	}
	samples := series.Samples()
	span := samples[len(samples)-1].At - samples[0].At
	if len(samples) > samplesKept || span < 24*time.Hour {
		t.Errorf("%d samples over %v", len(samples), span)
	}
}
