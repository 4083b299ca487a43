package kvstore

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// A copy of the index is made under buildingName. From the moment that it is renamed it is the index, and its new name
// says what must become of the old one. A power cut may come between any two steps.
const (
	indexName    = "index"
	buildingName = "index.building"
	sweptName    = "index.swept" // the old one is deleted
	rebuiltName  = "index.built" // the old one is set aside
)

// findIndex returns the directory that is the index.
func (s *Store) findIndex() (string, error) {
	for _, name := range []string{sweptName, rebuiltName} {
		exists, err := s.card.Exists(s.path(name))
		if exists || err != nil {
			return s.path(name), err
		}
	}
	return s.path(indexName), nil
}

func (s *Store) needsRepair() bool {
	misplaced := s.index.dir != s.path(indexName)
	return misplaced || s.index.damage != nil || len(s.index.leftovers) > 0 || s.journal.needsRenewal()
}

// repair makes the index fit to take more tables.
func (s *Store) repair() error {
	if err := s.moveIn(); err != nil {
		return err
	}
	if s.index.damage != nil {
		return s.rebuild()
	}
	err := s.index.absorbLeftovers()
	if s.index.damage != nil {
		s.noteDamage(s.index.damage)
	}
	s.size.Store(s.index.size)
	return err
}

// rebuild copies what can be read to new files, with what is in the journal, and only then sets the old ones aside.
func (s *Store) rebuild() error {
	if err := s.Room(s.index.size); err != nil {
		return err
	}
	fresh, err := s.index.copy(context.Background(), s.unflushed(nil))
	if err != nil {
		return err
	}
	if err := s.adopt(fresh, rebuiltName); err != nil {
		return err
	}
	if err := s.moveIn(); err != nil {
		return err
	}
	s.flushed()
	return nil
}

// copy writes the live keys, as changed by some ops in the order of their keys, to a new index beside this one.
func (x *index) copy(ctx context.Context, changes []Op) (*index, error) {
	fresh := &index{card: x.card, dir: filepath.Join(x.card.Dir, buildingName), version: 1}
	if err := os.RemoveAll(fresh.dir); err != nil {
		return nil, err
	}
	err := fresh.extend(func(put func(record) error) error {
		return x.scan(changes, func(key, value []byte) error {
			if err := ctx.Err(); err != nil {
				return err
			}
			r := record{key: key, value: value, version: fresh.version}
			fresh.note(r)
			return put(r)
		})
	})
	if err != nil {
		_ = os.RemoveAll(fresh.dir)
		return nil, err
	}
	return fresh, nil
}

// adopt makes a finished copy the index.
func (s *Store) adopt(fresh *index, name string) error {
	if err := os.Rename(fresh.dir, s.path(name)); err != nil {
		_ = os.RemoveAll(fresh.dir)
		return err
	}
	fresh.dir = s.path(name)
	s.index = fresh
	s.size.Store(fresh.size)
	return nil
}

// moveIn puts an adopted copy in the old index's place.
func (s *Store) moveIn() error {
	home := s.path(indexName)
	if s.index.dir == home {
		return nil
	}
	// The copy's name must last before the old files begin to go. The next step need not: the copy is the index
	// under either name.
	if err := s.card.Faults.SyncDir(s.card.Dir); err != nil {
		return err
	}
	dispose := os.RemoveAll
	if s.index.dir == s.path(rebuiltName) {
		dispose = s.setAside
	}
	if err := dispose(home); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := os.Rename(s.index.dir, home); err != nil {
		return err
	}
	s.index.dir = home
	return nil
}

// absorbLeftovers moves what is in Badger's logs to a table. The records keep their versions, so doing it twice is
// harmless. The other leftovers hold nothing.
func (x *index) absorbLeftovers() error {
	if len(x.leftovers) == 0 {
		return nil
	}
	if err := checkRoom(x.card.Dir, reserve/2); err != nil {
		return err
	}
	records := newest{}
	if err := x.readLogs(false, records.keep); err != nil {
		return err
	}
	if x.damage != nil {
		return errors.Join(errReadsDiffer, x.damage)
	}
	if err := x.extend(records.each); err != nil {
		return err
	}
	for len(x.leftovers) > 0 {
		if err := os.RemoveAll(filepath.Join(x.dir, x.leftovers[0])); err != nil {
			return err
		}
		x.leftovers = x.leftovers[1:]
	}
	return nil
}

// renewJournal gives an empty journal a new file, if the old one has failed and there is room for another.
func (s *Store) renewJournal() error {
	j := s.journal
	if !j.needsRenewal() {
		return nil
	}
	if err := s.Room(0); err != nil {
		return err
	}
	dispose := os.Remove
	if j.damage != nil {
		dispose = s.setAside
	}
	if err := dispose(j.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	_ = j.close()
	s.journal = &journal{faults: j.faults, path: j.path}
	_ = s.journal.prepare() // the next commit tries again
	return nil
}
