package buffer

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func (r *rig) readReport() string {
	report, err := os.ReadFile(r.path(damagedDir, reportName))
	r.check(err)
	return string(report)
}

func (r *rig) expectBounded() {
	r.t.Helper()
	bytes, files := measure(r.path(damagedDir))
	const reportAndDirectory = 2
	tooMany := files > maxDamagedFiles+reportAndDirectory
	if report := len(r.readReport()); bytes > maxDamagedBytes+maxReportBytes || tooMany || report > maxReportBytes {
		r.t.Fatalf("%d bytes in %d files, and a report of %d", bytes, files, report)
	}
}

func TestRepeatedDamageStaysWithinItsBounds(t *testing.T) {
	for name, size := range map[string]int{"files": 10, "bytes": 65500} {
		r := newRig(t, t.TempDir())
		var last *Entry
		for seq := range uint32(maxDamagedFiles + 50) {
			last = r.add(signed("t", seq+1, 4, time.Hour, size))
			r.locked(func() { r.Quarantine(last, errors.New(strings.Repeat("a long cause ", 100))) })
		}
		r.expectBounded()
		report := r.readReport()
		if !strings.HasPrefix(report, reportCutNote) || !strings.Contains(report, ".record (") {
			t.Errorf("%s: the report does not say what was dropped", name)
		}
		if _, err := os.Stat(r.path(damagedDir, last.ID().String()+".record")); err != nil {
			t.Errorf("%s: the newest was dropped: %v", name, err)
		}
	}
}

func TestWhatIsTooLargeToKeepPushesNothingOut(t *testing.T) {
	r := newRig(t, t.TempDir())
	for _, size := range []int{1, maxDamagedBytes + 1} {
		r.check(os.WriteFile(r.path("spoilt"), make([]byte, size), 0o600))
		r.check(r.setAside(r.path("spoilt")))
	}
	r.expectBounded()
	if _, err := os.Stat(r.path(damagedDir, "spoilt.1")); err != nil || !strings.Contains(r.readReport(), "spoilt.2") {
		t.Errorf("%v, and the report says %q", err, r.readReport())
	}
}

func TestTheFirstReleasesReportIsRaisedOnceAndBounded(t *testing.T) {
	r := newRig(t, t.TempDir())
	r.locked(func() { r.PutState(reportsKeptRecord, nil) })
	r.check(os.Mkdir(r.path(damagedDir), 0o700))
	r.check(os.WriteFile(r.path(damagedDir, reportName), bytes.Repeat([]byte("old\n"), maxReportBytes), 0o600))
	for i := range 2 * maxDamagedFiles {
		r.check(os.WriteFile(r.path(damagedDir, fmt.Sprint(i, ".record")), nil, 0o600))
	}
	r = r.restart()
	r.expectBounded()
	r.expectReportedUntilAcknowledged()
}

func (r *rig) expectReportedUntilAcknowledged() {
	r.t.Helper()
	cause := r.damage()
	r = r.restart()
	if cause == "" || r.damage() != cause {
		r.t.Fatalf("the node said %q, and after a restart %q", cause, r.damage())
	}
	r.options.Health.Acknowledge()
	if again := r.restart().damage(); again != "" {
		r.t.Errorf("after the acknowledgement the node says %q", again)
	}
}

func TestAnUnreadableRecordIsReportedOnce(t *testing.T) {
	r := newRig(t, t.TempDir())
	r.locked(func() { r.changes.put(numberedKey(historyTag, small(1).ID.Stream, 0), []byte("spoilt")) })
	r.restart().expectReportedUntilAcknowledged()
}

func TestDamageFoundWhileRunningIsReportedAndCostsNoMessage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, t.TempDir())
		r.add(small(1), small(2))
		r = r.restart() // leaves a table
		r.check(os.Truncate(filepath.Join(r.path("index"), "000001.sst"), 10))
		// Enough is written and overwritten for a sweep, which reads the tables.
		for range 60 {
			r.locked(func() { r.PutState(fmt.Sprint(time.Now().Second()%10), make([]byte, 128<<10)) })
			r.check(r.commit())
			time.Sleep(time.Second)
		}
		if !strings.Contains(r.damage(), "000001.sst") {
			t.Fatalf("the node says %q", r.damage())
		}
		killed := newRig(t, r.snapshot())
		killed.expect("after a kill", 1, 2)
		killed.expectReportedUntilAcknowledged()
	})
}
