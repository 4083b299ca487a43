package discoverysvc

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jims-mesh/jims/overlay/document"
)

func note(t *testing.T, name string, padding int, lifetime time.Duration, own bool) *item {
	t.Helper()
	root := document.New("Note", document.Text("Id", name), document.Text("Desc", strings.Repeat("x", padding)))
	it, err := newItem(root, lifetime)
	if err != nil {
		t.Fatal(err)
	}
	it.own = own
	return it
}

func everything(*item) bool { return true }

func TestCacheExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := cache{items: map[string]*item{}}
		_, _ = c.put(note(t, "short", 0, time.Minute, true))
		_, _ = c.put(note(t, "long", 0, time.Hour, false))
		time.Sleep(time.Minute)
		if left := c.filter(everything); len(left) != 1 || c.bytes != len(left[0].text) {
			t.Fatalf("%d items in %d bytes", len(left), c.bytes)
		}
	})
}

func TestHeardAdvertisementsNeverDisplaceOwn(t *testing.T) {
	for _, padding := range []int{0, 15 << 10} {
		c, own := cache{items: map[string]*item{}}, note(t, "0", 1, time.Minute, true)
		_, _ = c.put(own)
		for n := range min(maxCacheEntries, maxCacheBytes/(padding+1)) + 10 {
			_, _ = c.put(note(t, fmt.Sprint(n), padding, time.Hour, false))
		}
		if c.items[own.identity] != own || len(c.items) > maxCacheEntries || c.bytes > maxCacheBytes {
			t.Fatalf("%d items in %d bytes; own is kept: %t", len(c.items), c.bytes, c.items[own.identity] == own)
		}
	}
}

func TestReplacementThatDoesNotFitLeavesTheOldOne(t *testing.T) {
	c, old := cache{items: map[string]*item{}}, note(t, "grows", 1, time.Hour, true)
	_, err := c.put(old)
	for n := 0; err == nil; n++ {
		_, err = c.put(note(t, fmt.Sprint(n), 7<<10, time.Hour, true))
	}
	bytes := c.bytes
	_, err = c.put(note(t, "grows", 15<<10, time.Hour, true))
	if !errors.Is(err, errCacheFull) || c.items[old.identity] != old || c.bytes != bytes {
		t.Fatalf("%v; %d bytes became %d", err, bytes, c.bytes)
	}
}
