package jms

import (
	"strconv"
	"testing"
)

func TestSeenIsCompactAndBounded(t *testing.T) {
	id := func(n int) string { return "ab-" + strconv.Itoa(n) }
	var run, gaps seen
	const n = 3 * maxSeenRanges
	for i := 1; i <= n; i++ {
		run.add(id(i))
		gaps.add(id(2 * i))
	}
	if run.ranges != 1 || !run.has(id(1)) || run.has(id(n+1)) || run.has("cd-1") {
		t.Errorf("an unbroken run takes %d ranges", run.ranges)
	}
	if gaps.has(id(2)) || gaps.has(id(2*n-1)) || !gaps.has(id(2*(n-maxSeenRanges))) {
		t.Error("the latest generations, and only those, should be remembered")
	}
}
