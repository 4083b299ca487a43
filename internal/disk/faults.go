// Package disk lets a test make one node's card fail for a while. The faults that a process can cause for real, such
// as running out of file descriptors, would strike every node in it.
package disk

import "sync"

// Operation is something that a store does to its card.
type Operation uint8

// The operations.
const (
	Open Operation = iota
	Read
	Write
	Sync
	operationCount
)

// Faults says which operations fail. A nil *Faults, which is what a real node has, fails none.
// It is safe for concurrent use.
type Faults struct {
	mu     sync.Mutex
	errors [operationCount]error
}

// Set makes an operation fail with an error or, if that is nil, work again.
func (f *Faults) Set(op Operation, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.errors[op] = err
}

// Check returns the error with which an operation is to fail, if any.
func (f *Faults) Check(op Operation) error {
	if f == nil {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.errors[op]
}
