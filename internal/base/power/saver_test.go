package power

import (
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestBeaconsSlowWhenAloneOrLow(t *testing.T) {
	saver, now := Saver{Normal: time.Second, Slow: 5 * time.Second, LowCharge: 0.2, Supplies: t.TempDir()}, time.Now()
	battery := filepath.Join(saver.Supplies, "BAT0")
	if err := os.Mkdir(battery, 0o700); err != nil {
		t.Fatal(err)
	}
	for _, step := range []struct {
		percent string
		alone   bool
		want    time.Duration
	}{{"90", false, saver.Normal}, {"90", true, saver.Slow}, {"19", false, saver.Slow}, {"20", false, saver.Normal}} {
		for name, text := range map[string]string{"type": "Battery", "capacity": step.percent} {
			if err := os.WriteFile(filepath.Join(battery, name), []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		now = now.Add(readEvery)
		if got := saver.Interval(now, step.alone); got != step.want {
			t.Errorf("%+v: got %v", step, got)
		}
	}
}
