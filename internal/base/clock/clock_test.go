package clock

import (
	"testing"
	"testing/synctest"
	"time"
)

const year = 365 * 24 * time.Hour

func TestWhatCountsAsTime(t *testing.T) {
	for name, c := range map[string]struct {
		synchronised bool
		between      func(*Fake)
		passed, off  time.Duration
	}{
		"a restart of the daemon alone": {false, func(f *Fake) { f.Sleep(time.Minute) }, time.Minute, 0},
		"a jump of the date":            {true, func(f *Fake) { f.Jump(year, true) }, 0, 0},
		"a reboot into 1970": {true, func(f *Fake) {
			f.Reboot(time.Hour)
			f.Jump(-50*year, false)
			f.Sleep(time.Second)
		}, time.Second, 0},
		"a reboot to an unproven date": {true, func(f *Fake) { f.Reboot(time.Hour); f.Jump(year, false) }, 0, 0},
		"a date first learned now":     {false, func(f *Fake) { f.Reboot(time.Hour); f.Jump(year, true) }, 0, 0},
		"a reboot between known dates": {true, func(f *Fake) {
			f.Reboot(time.Hour)
			f.Sleep(time.Second)
		}, time.Second, time.Hour},
		"a known date that went back": {true, func(f *Fake) { f.Reboot(time.Hour); f.Jump(-year, true) }, 0, 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				machine := NewFake()
				machine.Jump(0, c.synchronised)
				first := Resume(machine, Mark{})
				machine.Sleep(24 * time.Hour)
				stopped, mark := first.Now(), first.Mark()
				c.between(machine)
				second := Resume(machine, mark)
				if _, off := second.TimeOff(); second.Now()-stopped != c.passed || off != c.off {
					t.Errorf("passed %v and off %v, want %v and %v", second.Now()-stopped, off, c.passed, c.off)
				}
				if _, again := second.TimeOff(); again != 0 {
					t.Error("the time switched off was counted twice")
				}
			})
		})
	}
}

func TestSystemKnowsItsBoot(t *testing.T) {
	if new(System).Uptime() <= 0 || new(System).Boot() == "" {
		t.Error("no uptime or no boot ID")
	}
}
