package kvstore

import (
	"bytes"
	"errors"
	"fmt"
	"os"

	"github.com/jims-mesh/jims/internal/base/disk"
)

// Open visits every key in the card's directory in order; the bytes are valid only during the call. Damaged files are
// handed to setAside, which must move them. An error that proves nothing about the files makes it fail.
func Open(card *disk.Card, setAside func(path string) error, visit func(key, value []byte)) (*Store, error) {
	s := &Store{card: card, setAside: setAside}
	if err := s.readFiles(); err != nil {
		return nil, err
	}
	s.assess()
	s.size.Store(s.index.size)
	// A disk that refuses these is read as it is, and they are tried again later.
	_ = os.RemoveAll(s.path(buildingName))
	_ = s.flush(nil)
	_ = s.journal.prepare()

	err := s.index.scan(s.unflushed(nil), func(key, value []byte) error {
		if key[0] != 0 {
			visit(key, value)
		} else if string(key) == damageKey {
			s.damage = errors.New(string(value))
		}
		return nil
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("reading the index: %w", err), s.release())
	}
	return s, nil
}

func (s *Store) readFiles() error {
	dir, err := s.findIndex()
	if err != nil {
		return err
	}
	if s.index, err = inspect(s.card, dir); err != nil {
		return err
	}
	if s.witness, err = readWitness(s.card, s.path("witness")); err != nil {
		return err
	}
	s.journal, err = readJournal(s.card, s.path("journal"))
	return err
}

// assess compares the index, the journal and the witness, each of which shows what the others should have.
func (s *Store) assess() {
	index := s.index
	journal := s.journal
	witness := s.witness
	if journal.last < index.commit {
		journal.forget() // it was flushed
	}
	flushed := witness.flushed
	if journal.first > 0 {
		flushed = max(flushed, journal.first-1)
	}
	if index.damage == nil && index.commit < flushed {
		index.damage = fmt.Errorf("the index ends at commit %d of %d", index.commit, flushed)
	}
	s.commit = max(index.commit, flushed, journal.last)
	if journal.damage == nil && s.commit < witness.latest {
		journal.damage = fmt.Errorf("the journal ends at commit %d of %d", s.commit, witness.latest)
	}
	if journal.damage != nil {
		s.carried, s.commit = salvagePieces(journal.rest, s.commit)
		s.commit = max(s.commit, witness.latest)
		s.noteDamage(journal.damage)
	}
	journal.rest = nil
	if index.damage != nil {
		s.noteDamage(index.damage)
	}
}

// visitor is given keys in order, and stops the visit by returning an error.
type visitor func(key, value []byte) error

// overlay visits what a source holds, as changed by some ops that are in the order of their keys.
func overlay(source func(visitor) error, changes []Op, visit visitor) error {
	applyNext := func() error {
		change := changes[0]
		changes = changes[1:]
		if change.Value == nil {
			return nil
		}
		return visit(change.Key, change.Value)
	}
	err := source(func(key, value []byte) error {
		for len(changes) > 0 && bytes.Compare(changes[0].Key, key) < 0 {
			if err := applyNext(); err != nil {
				return err
			}
		}
		if len(changes) > 0 && bytes.Equal(changes[0].Key, key) {
			return applyNext()
		}
		return visit(key, value)
	})
	for err == nil && len(changes) > 0 {
		err = applyNext()
	}
	return err
}
