package receipts

import (
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/base/seqset"
	"github.com/jims-mesh/jims/internal/mesh/controlmsg"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// A sheet is one control message with a line for each of several topic streams. A line counts as a stream's receipt
// does.

const (
	// maxLines keeps a sheet small enough to be aired.
	maxLines  = 24
	maxSheets = 16
	// A stream with more than maxLineRanges gets a receipt of its own.
	maxLineRanges = 16
)

// sheet is one of those that this run signs. Each replaces the last of its number, so it repeats the lines that live.
type sheet struct {
	lines map[message.StreamID]*line
	due   bool
}

type line struct {
	owed     seqset.Set
	deadline time.Duration
}

// OweOnSheet makes a topic message part of a sheet, which is signed after CloseSheets. It reports false if the
// message's origin reads none, or there is no room on them.
func (b *Book) OweOnSheet(e *buffer.Entry) bool {
	origin := b.options.Directory.Get(e.Stream.Origin)
	if origin == nil || !origin.ReadsSheets {
		return false
	}
	l := b.lineOf(e.Stream.ID)
	if l == nil {
		l = b.addLine(e.Stream.ID)
	}
	if l == nil {
		return false
	}
	l.owed.Add(e.Seq)
	l.deadline = max(l.deadline, b.deadlineFor(e))
	return true
}

func (b *Book) lineOf(stream message.StreamID) *line {
	for _, s := range b.sheets {
		if l := s.lines[stream]; l != nil {
			return l
		}
	}
	return nil
}

func (b *Book) addLine(stream message.StreamID) *line {
	now := b.options.Store.Now()
	at := slices.IndexFunc(b.sheets, func(s *sheet) bool {
		maps.DeleteFunc(s.lines, func(_ message.StreamID, l *line) bool { return l.deadline <= now })
		return len(s.lines) < maxLines
	})
	if at < 0 && len(b.sheets) >= maxSheets {
		return nil
	}
	if at < 0 {
		at = len(b.sheets)
		b.sheets = append(b.sheets, &sheet{lines: map[message.StreamID]*line{}})
	}
	b.sheets[at].lines[stream] = new(line)
	return b.sheets[at].lines[stream]
}

// owedOnSheet reports whether a message waits for its sheet.
func (b *Book) owedOnSheet(id message.ID) bool {
	l := b.lineOf(id.Stream)
	return l != nil && l.owed.Contains(id.Seq)
}

// CloseSheets makes the sheets that have anything new part of what Issue signs next.
func (b *Book) CloseSheets() {
	for _, s := range b.sheets {
		for _, l := range s.lines {
			s.due = s.due || !l.owed.Empty()
		}
	}
}

func (b *Book) sheetsAreDue() bool {
	return slices.ContainsFunc(b.sheets, func(s *sheet) bool { return s.due })
}

// issueSheets comes before the other receipts are signed, since it may add to them.
func (b *Book) issueSheets(now time.Duration) {
	for number, s := range b.sheets {
		if !s.due {
			continue
		}
		m := b.composeSheet(number, now)
		if b.options.Publish(m) == 0 {
			return
		}
		b.recordReceipted(m)
		s.due = false
		for _, l := range s.lines {
			l.owed = seqset.Set{}
		}
	}
}

func (b *Book) composeSheet(number int, now time.Duration) *message.Message {
	var body message.ReceiptSheet
	var last time.Duration
	lines := b.sheets[number].lines
	for stream, l := range lines {
		subject := Subject{Stream: stream}
		numbers, _ := b.withEarlier(subject, &owedReceipt{numbers: l.owed})
		switch {
		case l.deadline <= now:
			delete(lines, stream)
		case len(numbers.Ranges()) > maxLineRanges:
			b.owedOn(subject, l.deadline).numbers.AddSet(numbers)
			delete(lines, stream)
		default:
			body.Lines = append(body.Lines, message.Line{Stream: stream, Spans: numbers.Spans()})
			last = max(last, l.deadline)
		}
	}
	encoded, _ := body.MarshalMsg(nil)
	return controlmsg.New(message.KindReceiptSheet, strconv.Itoa(number), last-now, encoded)
}

// parseSheet returns a receipt for each line, or none if the sheet is malformed.
func parseSheet(m *message.Message) (lines []*receipt) {
	// Later releases may write longer sheets, but each line takes far more memory than it does bytes.
	const mostRead = 4 * maxLines
	var body message.ReceiptSheet
	if _, err := body.UnmarshalMsg(m.Body); err != nil || len(body.Lines) > mostRead {
		return nil
	}
	for _, l := range body.Lines {
		numbers, err := seqset.FromSpans(l.Spans)
		if err != nil {
			return nil
		}
		signer := identity.ID(m.Origin)
		lines = append(lines, &receipt{subject: Subject{Stream: l.Stream}, node: signer.Key(), numbers: numbers})
	}
	return lines
}
