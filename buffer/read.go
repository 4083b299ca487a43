package buffer

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/message"
)

// ErrUnreadable is wrapped by a failure to read a message that says nothing about the message, as when the process has
// no file descriptors. The message is kept, and a later try may work.
var ErrUnreadable = errors.New("a message cannot be read for now")

// unreadableShownFor keeps the problem on the board between one try and the next.
const unreadableShownFor = 90 * time.Second

// Read returns an entry's message. A damaged one is set aside, reported and removed. Only bytes that were read and are
// wrong, or a file that ends too soon, prove damage; any other failure is ErrUnreadable.
func (s *Store) Read(e *Entry) (*message.Message, error) {
	if e.Is(Gone) {
		return nil, os.ErrNotExist
	}
	record, err := s.segments.read(e.at)
	if errors.Is(err, os.ErrClosed) {
		return nil, fmt.Errorf("%w: %w", ErrUnreadable, err) // the node is stopping
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, s.unreadable(e.ID(), err)
	}
	var m *message.Message
	if err == nil {
		m, _, err = decodeRecord(record)
	}
	if err == nil && m.ID != e.ID() {
		err = errors.New("another message is in its place")
	}
	if err != nil {
		s.Quarantine(e, err)
		return nil, err
	}
	return m, nil
}

// unreadable tells the user of a failure to read.
func (s *Store) unreadable(id message.ID, cause error) error {
	s.options.Health.RaiseFor(unreadableShownFor, health.ReadFailing,
		fmt.Sprintf("message %s cannot be read for now, and is kept: %v", id, cause),
		"the node tries again by itself; if this lasts, raise its limit on open files or replace the card")
	return fmt.Errorf("%w: %w", ErrUnreadable, cause)
}
