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
	// firstSymbols are asked for on top of those that the known difference between two shelves needs.
	firstSymbols = 9
	// fewestMoreSymbols is the least to ask for after that. A round trip costs as much as thirty symbols, so small
	// steps save nothing.
	fewestMoreSymbols = 48
	// bytesPerGroup and bytesPerRange are about what an offer and its answer cost together.
	bytesPerGroup = 32
	bytesPerRange = 5
)

// comparison holds back a shelf's offers until a sketch shows which of them the peer lacks.
type comparison struct {
	batches []Batch
	cost    int // of offering them all instead
	decoder *sketch.Decoder
	salt    uint32
}

// offerCost estimates the bytes of a batch's offer and of its answer.
func offerCost(b Batch) int { return bytesPerGroup + bytesPerRange*len(b.Seqs.Ranges()) }

// worthSketching reports whether a sketch may be cheaper than the offers, given how many messages must differ.
func (c *comparison) worthSketching(differences int64) bool {
	return int64(c.cost) > plainOffers+bytesPerDifference*differences && differences <= sketch.MaxSymbols/2
}

// compare starts a comparison for each shelf whose offers are long although the peer may have most of them, and
// returns the batches to offer now. The first few that the peer itself wants do not wait.
func (g *giver) compare(batches []Batch) (now []Batch) {
	own := g.holder.Shelves()
	for shelf := range wire.Shelf(wire.ShelfCount) {
		c := &comparison{salt: rand.Uint32()}
		spent := 0
		for _, b := range batches {
			if b.Shelf != shelf {
				continue
			}
			spent += offerCost(b)
			if b.Partial || b.Wanted && spent <= plainOffers/2 {
				now = append(now, b)
			} else {
				c.batches = append(c.batches, b)
				c.cost += offerCost(b)
			}
		}
		// The shelves differ by at least as many messages as their counts do.
		surplus := int64(own.Counts[shelf]) - int64(g.peer.Counts[shelf])
		differences := max(surplus, -surplus)
		if g.comparisons[shelf] != nil || !c.worthSketching(differences) {
			now = append(now, c.batches...)
			continue
		}
		c.decoder = sketch.NewDecoder(g.holder.Keys(shelf), c.salt)
		g.comparisons[shelf] = c
		g.askSymbols(shelf, firstSymbols+int(differences)*3/2)
	}
	return now
}

func (g *giver) askSymbols(shelf wire.Shelf, count int) {
	c := g.comparisons[shelf]
	from := c.decoder.Symbols()
	to := min(from+min(count, maxSymbolsAsked), sketch.MaxSymbols)
	request := &wire.SketchRequest{Shelf: shelf, Salt: c.salt, From: uint32(from), To: uint32(to)}
	g.frames = append(g.frames, frame{sketchRequestFrame, request})
}

func (g *giver) takeSketch(s *wire.Sketch) error {
	if s.Shelf >= wire.ShelfCount || g.comparisons[s.Shelf] == nil || len(s.Symbols) < sketch.SymbolSize {
		return protocolError("a sketch that was not asked for")
	}
	c := g.comparisons[s.Shelf]
	decoded := c.decoder.Add(s.Symbols)
	count := c.decoder.Symbols()
	worthMore := count < sketch.MaxSymbols && count*sketch.SymbolSize < c.cost
	if !decoded && worthMore {
		g.askSymbols(s.Shelf, max(count/3, fewestMoreSymbols))
		return nil
	}
	// A request for no symbols lets the peer free its encoder.
	g.frames = append(g.frames, frame{sketchRequestFrame, &wire.SketchRequest{Shelf: s.Shelf}})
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
	b.Seqs = lacked
	if !held.Empty() {
		g.holder.Settle(b.Stream, held, wire.Held)
	}
}

// enlist adds batches to the backlog.
func (g *giver) enlist(batches []Batch) {
	for _, b := range batches {
		for _, piece := range pieces(b.Seqs) {
			b.Seqs = piece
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
		record := g.nextOffer()
		// An offer of nothing is sent only to tell the peer that More has changed.
		done := !record.More
		if len(record.Groups) == 0 && done == g.toldDone {
			return
		}
		g.frames = append(g.frames, frame{offerFrame, record})
		g.toldDone = done
	}
}

// nextOffer takes a frame's worth of batches from the backlog, and opens a group for each.
func (g *giver) nextOffer() *wire.Offer {
	record := new(wire.Offer)
	ranges := 0
	for len(g.backlog) > 0 && g.mayOpenGroup() && ranges < maxRangesInFrame {
		b := g.backlog[0]
		eager := g.isAlarm(b)
		if len(record.Groups) > 0 && (b.Partial != record.Partial || eager || record.Eager) {
			break
		}
		record.Partial, record.Eager = b.Partial, eager
		g.backlog = g.backlog[1:]
		o := g.openGroup(b)
		if eager {
			o.asked.AddSet(b.Seqs)
			g.lend([]*sending{{offer: o, pending: b.Seqs.Clone()}})
		}
		ranges += len(b.Seqs.Ranges())
		group := wire.Group{Stream: b.Stream, Rank: b.Rank, Lane: b.Lane, Spans: b.Seqs.Spans()}
		record.Groups = append(record.Groups, group)
	}
	record.More = len(g.backlog) > 0 || g.comparing()
	return record
}

func (g *giver) mayOpenGroup() bool {
	return len(g.offers) < maxOpenGroups && g.openRanges < maxOpenRanges
}

// isAlarm reports whether a batch is one message that the peer wants, and that outranks all that fills the link. To
// wait until it is asked for would take it through the link's queue twice.
func (g *giver) isAlarm(b Batch) bool {
	asUrgent := func(s *sending) bool { return s.offer.rank >= b.Rank }
	overtakes := len(g.queue) > 0 && !slices.ContainsFunc(g.queue, asUrgent)
	isWantedData := b.Shelf == wire.Data && b.Wanted && !b.Partial
	return g.options.Abilities.Has(wire.ReadsSlices) && isWantedData && b.Seqs.Len() == 1 && overtakes
}

func (g *giver) openGroup(b Batch) *offer {
	o := &offer{
		number:     g.next,
		stream:     b.Stream,
		precedence: precedence{b.Rank, b.Lane},
		open:       b.Seqs,
		ranges:     len(b.Seqs.Ranges()),
	}
	g.offers[o.number] = o
	g.next++
	g.openRanges += o.ranges
	return o
}
