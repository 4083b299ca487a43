package main

import (
	"math"
	"os"
	"path/filepath"
	"testing"
	"testing/fstest"
)

func TestTheTightestCgroupLimitIsFound(t *testing.T) {
	root := t.TempDir()
	if err := os.CopyFS(root, fstest.MapFS{
		"v2":                             {Data: []byte("0::/a/b\n")},
		"a/b/memory.max":                 {Data: []byte("max\n")},
		"a/memory.max":                   {Data: []byte("1000\n")},
		"v1":                             {Data: []byte("3:cpu:/a\n2:memory:/c\n")},
		"memory/c/memory.limit_in_bytes": {Data: []byte("2000\n")},
	}); err != nil {
		t.Fatal(err)
	}
	for membership, want := range map[string]int64{"v2": 1000, "v1": 2000, "absent": math.MaxInt64} {
		if got := cgroupLimit(filepath.Join(root, membership), root); got != want {
			t.Errorf("%s: %d, want %d", membership, got, want)
		}
	}
}
