// Package event keeps lists of listeners.
package event

import (
	"slices"
	"sync"
)

// Listeners is a list of functions that hear events. The zero value is empty.
type Listeners[E any] struct {
	mu   sync.Mutex
	list []*func(E)
}

// Add adds a listener, and returns the function that removes it.
func (l *Listeners[E]) Add(listener func(E)) (remove func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.list = append(slices.Clip(l.list), &listener)
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.list = slices.DeleteFunc(slices.Clone(l.list), func(other *func(E)) bool { return other == &listener })
	}
}

// Tell calls every listener in turn, on this goroutine. It would deadlock under a lock that a listener takes.
func (l *Listeners[E]) Tell(event E) {
	l.mu.Lock()
	list := l.list
	l.mu.Unlock()
	for _, listener := range list {
		(*listener)(event)
	}
}
