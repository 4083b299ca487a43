package kvstore

import (
	"fmt"
	"strings"
	"testing"
)

func TestSmallCommitsOfOneSizeEachLieInOnePage(t *testing.T) {
	for _, size := range []int{100, 700, 1300, 1900} {
		dir := t.TempDir()
		store, _ := open(t, dir)
		want := map[string]string{}
		for i := range 40 {
			key := fmt.Sprintf("%02d", i)
			want[key] = strings.Repeat("v", size)
			begin := store.journal.length()
			write(t, store, set(key, want[key]))
			if end := store.journal.length(); begin/pageSize != (end-1)/pageSize {
				t.Errorf("a commit of %d bytes lies from %d to %d", size, begin, end)
			}
		}
		expectSound(t, "after a kill", snapshot(t, dir), want)
		if err := store.Close(); err != nil {
			t.Fatal(err)
		}
	}
}
