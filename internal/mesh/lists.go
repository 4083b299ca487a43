package mesh

import "slices"

// dropListed removes what passes a test from one of a map's lists, and the list itself once it is empty.
func dropListed[K comparable, V any](lists map[K][]V, key K, drop func(V) bool) {
	rest := slices.DeleteFunc(lists[key], drop)
	if len(rest) == 0 {
		delete(lists, key)
	} else {
		lists[key] = rest
	}
}
