// Package expiring has a map that is bounded in both size and age.
package expiring

import (
	"container/list"
	"sync"
	"time"
)

// Map forgets an entry when its lifetime ends, or when it is the oldest and room is needed. It is safe for
// concurrent use.
type Map[K comparable, V any] struct {
	limit    int
	lifetime time.Duration

	mu      sync.Mutex // held by methods whose names end in Locked
	entries map[K]*list.Element
	order   list.List // of entry, oldest first
}

type entry[K comparable, V any] struct {
	key     K
	value   V
	expires time.Time
}

// New returns a map that holds at most limit entries, each for lifetime after it was last put.
func New[K comparable, V any](limit int, lifetime time.Duration) *Map[K, V] {
	return &Map[K, V]{limit: limit, lifetime: lifetime, entries: map[K]*list.Element{}}
}

// Put stores a value and reports whether its key is new.
func (m *Map[K, V]) Put(key K, value V) (isNew bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.expireLocked()
	isNew = !m.removeLocked(key)
	if len(m.entries) == m.limit {
		m.removeLocked(m.order.Front().Value.(entry[K, V]).key)
	}
	m.entries[key] = m.order.PushBack(entry[K, V]{key, value, time.Now().Add(m.lifetime)})
	return isNew
}

// Get returns the value of a key.
func (m *Map[K, V]) Get(key K) (value V, found bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.expireLocked()
	element, found := m.entries[key]
	if found {
		value = element.Value.(entry[K, V]).value
	}
	return value, found
}

// Delete forgets a key.
func (m *Map[K, V]) Delete(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.removeLocked(key)
}

// Values returns the values, newest first.
func (m *Map[K, V]) Values() []V {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.expireLocked()
	values := make([]V, 0, len(m.entries))
	for element := m.order.Back(); element != nil; element = element.Prev() {
		values = append(values, element.Value.(entry[K, V]).value)
	}
	return values
}

func (m *Map[K, V]) removeLocked(key K) bool {
	element, found := m.entries[key]
	if found {
		m.order.Remove(element)
		delete(m.entries, key)
	}
	return found
}

func (m *Map[K, V]) expireLocked() {
	now := time.Now()
	for m.order.Len() > 0 {
		oldest := m.order.Front().Value.(entry[K, V])
		if oldest.expires.After(now) {
			return
		}
		m.removeLocked(oldest.key)
	}
}
