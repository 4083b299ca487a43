package terminal

import (
	"fmt"
	"io"
	"strings"
	"sync"

	"github.com/jims-mesh/jims/internal/base/units"
)

// Progress is one line that is rewritten in place. It is safe for concurrent use.
type Progress struct {
	out   io.Writer
	mu    sync.Mutex // held by methods whose names end in Locked
	shown bool
}

// NewProgress returns a progress line on out, which should be a terminal.
func NewProgress(out io.Writer) *Progress { return &Progress{out: out} }

// Show replaces the line; "" clears it.
func (p *Progress) Show(text string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.showLocked(text)
}

func (p *Progress) showLocked(text string) {
	if text != "" || p.shown {
		// Wrapping is off while it is written, so a long line cannot leave rows behind.
		fmt.Fprintf(p.out, "\r\x1b[K\x1b[?7l%s\x1b[?7h", Line(text))
	}
	p.shown = text != ""
}

// Interrupt clears the line and keeps it clear while write runs.
func (p *Progress) Interrupt(write func() error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.showLocked("")
	return write()
}

// Bar draws done out of total bytes.
func Bar(done, total int64) string {
	const cells = 20
	filled := int(min(max(done, 0), total) * cells / max(total, 1))
	bar := strings.Repeat("#", filled) + strings.Repeat(" ", cells-filled)
	return fmt.Sprintf("[%s] %s of %s", bar, units.Size(done), units.Size(total))
}
