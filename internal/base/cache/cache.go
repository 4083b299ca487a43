// Package cache makes the bounded caches, each of which forgets what it has used least lately.
package cache

import "github.com/hashicorp/golang-lru/v2/simplelru"

// LRU is a cache. It is not safe for concurrent use.
type LRU[K comparable, V any] = simplelru.LRU[K, V]

// New returns a cache of up to size values. Sizes are constants, so one that is not positive is a mistake in the code.
func New[K comparable, V any](size int) *LRU[K, V] {
	lru, err := simplelru.NewLRU[K, V](size, nil)
	if err != nil {
		panic(err)
	}
	return lru
}
