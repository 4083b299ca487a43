package antientropy

import (
	"context"
	"sync"

	"github.com/jims-mesh/jims/internal/base/wake"
)

// mailbox passes items to a goroutine that takes all that have gathered at once, and so commits them together.
type mailbox[T any] struct {
	filled, emptied chan struct{}

	mu    sync.Mutex
	items []T
	bytes int
}

func newMailbox[T any]() *mailbox[T] {
	return &mailbox[T]{filled: make(chan struct{}, 1), emptied: make(chan struct{}, 1)}
}

// put returns how many bytes are now waiting.
func (m *mailbox[T]) put(item T, bytes int) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.items = append(m.items, item)
	m.bytes += bytes
	wake.Up(m.filled)
	return m.bytes
}

func (m *mailbox[T]) takeAll() []T {
	m.mu.Lock()
	defer m.mu.Unlock()
	items := m.items
	m.items, m.bytes = nil, 0
	wake.Up(m.emptied)
	return items
}

// awaitBelow waits until fewer than so many bytes are waiting.
func (m *mailbox[T]) awaitBelow(ctx context.Context, bytes int) error {
	for {
		m.mu.Lock()
		waiting := m.bytes
		m.mu.Unlock()
		if waiting < bytes {
			return nil
		}
		select {
		case <-m.emptied:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
