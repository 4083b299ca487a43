package buffer

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/jims-mesh/jims/internal/clock"
	"github.com/jims-mesh/jims/internal/health"
	"github.com/jims-mesh/jims/internal/message"
)

const (
	damagedDir = "damaged"
	reportName = "report.txt"
	idsListed  = 1000
)

// setAside moves a damaged file or directory where nothing deletes it.
func (s *Store) setAside(path string) error {
	if err := os.MkdirAll(s.path(damagedDir), 0o700); err != nil {
		return err
	}
	for n := 1; ; n++ {
		target := s.path(damagedDir, fmt.Sprintf("%s.%d", filepath.Base(path), n))
		if _, err := os.Lstat(target); err != nil {
			return os.Rename(path, target)
		}
	}
}

// report tells the user what was lost, and adds the details to the report beside what was set aside.
func (s *Store) report(summary string, details ...string) {
	_ = os.MkdirAll(s.path(damagedDir), 0o700)
	if file, err := os.OpenFile(s.path(damagedDir, reportName), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600); err == nil {
		_, _ = fmt.Fprintln(file, strings.Join(append([]string{summary}, details...), "\n  "))
		_ = file.Close()
	}
	s.raiseDamage(summary)
}

func (s *Store) raiseDamage(cause string) {
	s.options.Health.Report(health.StoreDamaged, cause,
		fmt.Sprintf("read %s; replace the card if this recurs; delete that directory and restart to clear this warning", s.path(damagedDir, reportName)))
}

// Quarantine removes a message that cannot be read, keeping its bytes for inspection.
func (s *Store) Quarantine(e *Entry, cause error) {
	if e.Is(Gone) {
		return
	}
	s.report(fmt.Sprintf("message %s to %q is damaged and was set aside: %v", e.ID(), e.Stream.Name, cause))
	record, _ := s.segments.read(e.at)
	_ = os.WriteFile(s.path(damagedDir, e.ID().String()+".record"), record, 0o600)
	if e.Is(chunked) {
		_ = s.setAside(s.bodyPath(e.ID()))
	}
	s.Remove(e, Damaged)
}

func (l *loader) reportDamage() {
	if _, err := os.Stat(l.path(damagedDir, reportName)); err == nil {
		l.raiseDamage("the store was found damaged before this start")
	}
	if len(l.lost) > 0 {
		var ids []string
		for _, id := range l.lost[:min(len(l.lost), idsListed)] {
			ids = append(ids, id.String())
			_ = l.setAside(l.bodyPath(id)) // most have no such file
		}
		l.report(fmt.Sprintf("%d stored messages were lost: their segment files are damaged, missing or cut short", len(l.lost)), ids...)
	}
	damage := l.index.Damage
	if damage == nil && l.unreadable > 0 {
		damage = fmt.Errorf("%d of its records cannot be read", l.unreadable)
	}
	if damage == nil && l.mark == (clock.Mark{}) && l.segments.total > 0 {
		damage = errors.New("it is missing")
	}
	if damage != nil {
		l.report(fmt.Sprintf("the store's index was damaged (%v) and has been rebuilt; %d messages were found again in the segment files "+
			"and are marked as redelivered; acknowledgements and durable subscriptions in the damaged part are lost", damage, l.recoverRecords()))
	}
}

// recoverRecords takes back every sound record that has neither an entry nor a fate.
func (l *loader) recoverRecords() (count int) {
	var verifier message.Verifier
	for _, id := range slices.Sorted(maps.Keys(l.segments.all)) {
		for at, record := range recordsIn(id, l.segments.all[id]) {
			m, content, err := decodeRecord(record)
			if err != nil || l.Get(m.ID) != nil || l.Fate(m.ID) != NoFate || verifier.Verify(m) != nil {
				continue
			}
			e := l.newEntry(m, at, time.Duration(content.Arrived), time.Duration(content.Deadline))
			if e.Flags |= Recovered; m.Chunked() && !l.bodyIsWhole(m) {
				e.Flags |= Partial
			}
			l.insert(e)
			l.Save(e)
			if l.lastArrival = max(l.lastArrival, e.Arrived); !m.Kind.IsControl() {
				count++
			}
		}
	}
	return count
}

func (l *loader) bodyIsWhole(m *message.Message) bool {
	file, err := os.Open(l.bodyPath(m.ID))
	if err != nil {
		return false
	}
	defer file.Close()
	body, chunk := Body{store: l.Store, message: m, file: file}, make([]byte, message.ChunkSize)
	for index := range m.Chunks() {
		if _, err := body.ReadChunk(index, chunk); err != nil {
			return false
		}
	}
	return true
}

// recordsIn yields whatever in a segment looks like a record, wherever it begins.
func recordsIn(id uint32, s *segment) iter.Seq2[location, []byte] {
	const step = 1 << 20
	return func(yield func(location, []byte) bool) {
		window := make([]byte, step+message.MaxEnvelope+2*recordOverhead)
		for base := int64(0); base < s.size; base += step {
			n, _ := io.ReadFull(io.NewSectionReader(s.file, base, s.size-base), window)
			for at := 0; ; at++ {
				found := bytes.Index(window[at:n], []byte(recordMagic))
				if at += found; found < 0 || at >= step {
					break
				}
				if length := recordLength(window[at:n]); length > 0 && at+length <= n &&
					!yield(location{id, uint32(base) + uint32(at), uint32(length)}, window[at:at+length]) {
					return
				}
			}
		}
	}
}
