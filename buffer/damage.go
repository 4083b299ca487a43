package buffer

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/jims-mesh/jims/buffer/internal/kvstore"
	"github.com/jims-mesh/jims/internal/base/clock"
	"github.com/jims-mesh/jims/internal/base/health"
)

const (
	// idsListed is the most lost messages that the report names.
	idsListed = 1000
	// reportsKeptRecord marks a store that keeps its damage as incidents for the health board. One written by the first
	// release lacks it, and has only the report file to show that it was damaged.
	reportsKeptRecord = "damage-is-an-incident"
)

func (s *Store) setAside(path string) error { return s.damaged.moveIn(path) }

// report tells the user what was lost, and adds the details to the report beside what was set aside.
func (s *Store) report(summary string, details ...string) {
	s.damaged.note(summary, details...)
	s.raiseDamage(summary)
}

func (s *Store) raiseDamage(cause string) {
	remedy := fmt.Sprintf("read %s; replace the card if this recurs", s.path(damagedDir, reportName))
	s.options.Health.Report(health.StoreDamaged, cause, remedy)
}

// Quarantine removes a message that is damaged, keeping its bytes for inspection.
func (s *Store) Quarantine(e *Entry, cause error) {
	if e.Is(Gone) {
		return
	}
	s.report(fmt.Sprintf("message %s to %q is damaged and was set aside: %v", e.ID(), e.Stream.Name, cause))
	record, _ := s.segments.read(e.at) // as much as can be read
	s.damaged.keep(e.ID().String()+".record", record)
	if e.Is(chunked) {
		_ = s.setAside(s.bodyPath(e.ID()))
	}
	s.Remove(e, Damaged)
}

// mendIndex deals with damage that is found while the node runs, when memory still has what the index has lost.
func (s *Store) mendIndex(damage error) {
	s.report(fmt.Sprintf("the store's index was damaged (%v) and is being rebuilt; no message is lost, but a restart "+
		"may forget acknowledgements and durable subscriptions in the damaged part", damage))
	for stream := range s.Streams() {
		s.changes.put(streamKey(stream.ID), encodeStream(stream))
		for e := range stream.Entries() {
			s.Save(e)
			s.Checkpoint()
		}
	}
	s.changes.ops = append(s.changes.ops, kvstore.DamageHandled())
	s.Commit(nil)
}

// reportDamage recovers what it can before it reports anything, since the start may yet fail.
func (l *loader) reportDamage() error {
	inherited, err := l.inheritsReport()
	if err != nil {
		return err
	}
	damage := l.indexDamage()
	found := 0
	if damage != nil {
		if found, err = l.recoverRecords(); err != nil {
			return err
		}
	}
	if inherited {
		l.raiseDamage("the store was found damaged before this start")
	}
	l.reportLost()
	if damage != nil {
		l.report(fmt.Sprintf("the store's index was damaged (%v) and has been rebuilt; "+
			"%d messages were found again in the segment files and are marked as redelivered; "+
			"acknowledgements and durable subscriptions in the damaged part are lost", damage, found))
		l.changes.ops = append(l.changes.ops, kvstore.DamageHandled())
	}
	l.damaged.bound()
	return nil
}

// inheritsReport reports whether the store has a damage report that no incident stands for. It is true only once.
func (l *loader) inheritsReport() (bool, error) {
	if len(l.TakeState(reportsKeptRecord)) > 0 {
		return false, nil
	}
	l.PutState(reportsKeptRecord, []byte{1})
	return l.card.Exists(l.path(damagedDir, reportName))
}

func (l *loader) indexDamage() error {
	damage := l.index.TakeDamage()
	switch {
	case damage != nil:
		return damage
	case l.unreadable > 0:
		return fmt.Errorf("%d of its records cannot be read", l.unreadable)
	case l.mark == (clock.Mark{}) && l.segments.total > 0:
		return errors.New("it is missing")
	}
	return nil
}

func (l *loader) reportLost() {
	for _, path := range l.segments.unopened {
		l.report(path + " lies on a sector of the card that cannot be read")
		_ = l.setAside(path)
	}
	if slices.Contains(l.segments.unopened, l.segments.dir) {
		_ = os.Mkdir(l.segments.dir, 0o700) // a disk that refuses this is reported when a message comes
	}
	if len(l.lost) == 0 {
		return
	}
	var ids []string
	for _, id := range l.lost[:min(len(l.lost), idsListed)] {
		ids = append(ids, id.String())
		_ = l.setAside(l.bodyPath(id)) // most have no such file
	}
	const summary = "%d stored messages were lost: their segment files are damaged, missing or cut short"
	l.report(fmt.Sprintf(summary, len(l.lost)), ids...)
}
