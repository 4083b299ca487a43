// Package mapx has the operations on maps that the standard library lacks.
package mapx

import (
	"maps"
	"slices"
)

// DeleteListed removes what passes a test from one of a map's lists, and the list itself once it is empty.
func DeleteListed[K comparable, V any](lists map[K][]V, key K, del func(V) bool) {
	rest := slices.DeleteFunc(lists[key], del)
	if len(rest) == 0 {
		delete(lists, key)
	} else {
		lists[key] = rest
	}
}

// Refitted returns a copy of a map that is no larger than its content needs. A map keeps its largest size for as long
// as it lives, and so does its clone, so a program that runs for months would otherwise hold the sum of all its peaks.
func Refitted[K comparable, V any](m map[K]V) map[K]V {
	fitted := make(map[K]V, len(m))
	maps.Copy(fitted, m)
	return fitted
}
