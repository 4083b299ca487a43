package antientropy

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"github.com/jims-mesh/jims/antientropy/internal/sketch"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

const (
	// plainOffers is how many bytes of offers, with their answers, are cheaper than a round trip for a sketch.
	plainOffers = 200
	// bytesPerDifference is about what a sketch costs for each message that only one side has.
	bytesPerDifference = 18
	firstSymbols       = 9
)

// comparison holds back a shelf's offers until a sketch shows which of them the peer lacks.
type comparison struct {
	batches []Batch
	cost    int // of offering them all instead
	decoder *sketch.Decoder
	salt    uint32
}

// offerCost estimates the bytes of a batch's offer and of its answer.
func offerCost(b Batch) int { return 32 + 5*len(b.Seqs.Ranges()) }

// compare starts a comparison for each shelf whose offers are long although the peer may have most of them, and
// returns the batches to offer now. The first few that the peer itself wants do not wait.
func (g *giver) compare(batches []Batch) (now []Batch) {
	own := g.holder.Shelves()
	for shelf := range wire.Shelf(wire.ShelfCount) {
		c, spent := &comparison{salt: rand.Uint32()}, 0
		for _, b := range batches {
			if b.Shelf != shelf {
				continue
			}
			if spent += offerCost(b); b.Wanted && spent <= plainOffers/2 {
				now = append(now, b)
			} else {
				c.batches, c.cost = append(c.batches, b), c.cost+offerCost(b)
			}
		}
		atLeast := int64(own.Counts[shelf]) - int64(g.peer.Counts[shelf])
		atLeast = max(atLeast, -atLeast)
		if g.comparisons[shelf] != nil || int64(c.cost) <= plainOffers+bytesPerDifference*atLeast || atLeast > sketch.MaxSymbols/2 {
			now = append(now, c.batches...)
			continue
		}
		c.decoder, g.comparisons[shelf] = sketch.NewDecoder(g.holder.Keys(shelf), c.salt), c
		g.askSymbols(shelf, firstSymbols+int(atLeast)*3/2)
	}
	return now
}

func (g *giver) askSymbols(shelf wire.Shelf, count int) {
	c := g.comparisons[shelf]
	from := c.decoder.Symbols()
	to := min(from+min(count, maxSymbolsAsked), sketch.MaxSymbols)
	g.frames = append(g.frames, frame{sketchRequestFrame, &wire.SketchRequest{Shelf: shelf, Salt: c.salt, From: uint32(from), To: uint32(to)}})
}

func (g *giver) takeSketch(s *wire.Sketch) error {
	if s.Shelf >= wire.ShelfCount || g.comparisons[s.Shelf] == nil || len(s.Symbols) < sketch.SymbolSize {
		return protocolError("a sketch that was not asked for")
	}
	c := g.comparisons[s.Shelf]
	decoded := c.decoder.Add(s.Symbols)
	if count := c.decoder.Symbols(); !decoded && count < sketch.MaxSymbols && count*sketch.SymbolSize < c.cost {
		// A round trip costs as much as thirty symbols, so small steps save nothing.
		g.askSymbols(s.Shelf, max(count/3, 48))
		return nil
	}
	g.frames = append(g.frames, frame{sketchRequestFrame, &wire.SketchRequest{Shelf: s.Shelf}}) // lets the peer free its encoder
	g.comparisons[s.Shelf] = nil
	if decoded {
		for i := range c.batches {
			g.keepDifferent(&c.batches[i], c.decoder)
		}
	}
	g.enlist(c.batches)
	return nil
}

func (g *giver) keepDifferent(b *Batch, decoder *sketch.Decoder) {
	var lacked, held seqset.Set
	for seq := range b.Seqs.All() {
		if decoder.Differs(message.ID{Stream: b.Stream, Seq: seq}.Key()) {
			lacked.Add(seq)
		} else {
			held.Add(seq)
		}
	}
	if b.Seqs = lacked; !held.Empty() {
		g.holder.Settle(b.Stream, held, wire.Held)
	}
}

// enlist adds batches to the backlog.
func (g *giver) enlist(batches []Batch) {
	for _, b := range batches {
		for _, b.Seqs = range pieces(b.Seqs) {
			g.backlog = append(g.backlog, b)
		}
	}
	if len(batches) > 0 {
		slices.SortStableFunc(g.backlog, func(a, b Batch) int { return cmp.Compare(b.Rank, a.Rank) })
	}
}

// makeOffers offers as much of the backlog as the limits allow.
func (g *giver) makeOffers() {
	for g.surveyed {
		record, ranges := new(wire.Offer), 0
		for len(g.backlog) > 0 && len(g.offers) < maxOpenGroups && g.openRanges < maxOpenRanges && ranges < 2*maxRanges {
			b := g.backlog[0]
			o := &offer{number: g.next, stream: b.Stream, standing: standing{b.Rank, b.Lane}, open: b.Seqs, ranges: len(b.Seqs.Ranges())}
			record.Groups = append(record.Groups, wire.Group{Stream: b.Stream, Rank: b.Rank, Lane: b.Lane, Spans: b.Seqs.Spans()})
			g.backlog, g.offers[o.number], g.next = g.backlog[1:], o, g.next+1
			g.openRanges, ranges = g.openRanges+o.ranges, ranges+o.ranges
		}
		record.More = len(g.backlog) > 0 || g.comparisons != [wire.ShelfCount]*comparison{}
		if len(record.Groups) == 0 && g.toldDone != record.More {
			return
		}
		g.frames, g.toldDone = append(g.frames, frame{offerFrame, record}), !record.More
	}
}
