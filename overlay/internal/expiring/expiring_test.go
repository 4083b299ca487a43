package expiring

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestBoundedInSizeAndAge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := New[int, int](2, time.Minute)
		m.Put(1, 1)
		m.Put(2, 2)
		if m.Put(1, 10) {
			t.Error("a known key is reported as new")
		}
		time.Sleep(30 * time.Second)
		m.Put(3, 3)
		if got := m.Values(); !slices.Equal(got, []int{3, 10}) {
			t.Errorf("when full: %v", got)
		}
		time.Sleep(30 * time.Second)
		if got := m.Values(); !slices.Equal(got, []int{3}) {
			t.Errorf("after a minute: %v", got)
		}
	})
}
