package lan

import (
	"context"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/format/wire"
)

// An early beacon tells neighbours what the node now holds, so that they need not offer it. Such beacons are at least
// newsTenths of the interval apart. Nobody offers an aired message in a hurry, so those for one are a tenth apart for
// each neighbour, and in a crowd of ten there are none.
const newsTenths = 2

// spreadNews brings a beacon forward when the node's topics or messages have changed, or it has something to air.
func (t *Transport) spreadNews(ctx context.Context) {
	core := t.options.Core
	told, toldDigests := core.Advert()
	airing := time.NewTimer(0)
	defer airing.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-t.changed:
		case <-airing.C:
		}
		standing, digests := core.Advert()
		if !slices.Equal(standing.Topics, told.Topics) {
			t.beacons.Prompt(0)
			t.direct.prompt()
		} else if digests[wire.Data] != toldDigests[wire.Data] {
			t.promptForHoldings()
		}
		told, toldDigests = standing, digests
		wait, due := core.NextAiring()
		if due && wait <= 0 {
			t.beacons.Prompt(0)
		} else if due {
			airing.Reset(wait)
		}
	}
}

func (t *Transport) promptForHoldings() {
	crowd := t.options.Contacts.Crowd()
	if crowd == 1 {
		return // it knows already, having given the messages or being about to be offered them
	}
	tenths := newsTenths
	if t.options.Core.LatestWasAired() {
		tenths = max(crowd, newsTenths)
	}
	t.beacons.Prompt(t.options.Interval() * time.Duration(tenths) / 10)
}
