package virtual

import (
	"fmt"
	"math"
)

// traceRate is the bytes per second at which the simulator and real nodes are compared.
const traceRate = 250e3

// figures is one count, by the simulator and by real nodes.
type figures struct{ simulated, daemons int64 }

func (f figures) excess() float64 { return float64(f.simulated)/float64(f.daemons) - 1 }

func (f figures) within(share float64) bool { return math.Abs(f.excess()) <= share }

func (f figures) String() string {
	return fmt.Sprintf("%d/%d (%+.1f%%)", f.simulated, f.daemons, 100*f.excess())
}
