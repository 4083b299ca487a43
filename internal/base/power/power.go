// Package power reads the battery charge from the kernel's power_supply class.
package power

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// SystemDir is where Linux lists power supplies.
const SystemDir = "/sys/class/power_supply"

// Charge returns the mean charge, from 0 to 1, of the batteries listed in dir.
// A device that is plugged in, or has no battery that can be read, counts as 1.
func Charge(dir string) float64 {
	entries, _ := os.ReadDir(dir) // No directory means no battery.
	var sum, batteries float64
	for _, entry := range entries {
		s := supply(filepath.Join(dir, entry.Name()))
		kind := s.text("type")
		switch {
		case s.text("scope") == "Device", s.text("present") == "0":
			// The battery of a mouse or a pen, or an empty bay.
		case kind == "Battery" || kind == "UPS":
			if charge, ok := s.charge(); ok {
				sum += charge
				batteries++
			}
		default:
			if online, _ := s.number("online"); online > 0 {
				return 1
			}
		}
	}
	if batteries == 0 {
		return 1
	}
	return sum / batteries
}

type supply string

// charge tries each of the ways in which drivers report it.
func (s supply) charge() (float64, bool) {
	if percent, ok := s.number("capacity"); ok {
		return min(percent/100, 1), true
	}
	for _, measure := range []string{"energy", "charge"} {
		now, ok := s.number(measure + "_now")
		if full, _ := s.number(measure + "_full"); ok && full > 0 {
			return min(now/full, 1), true
		}
	}
	return 0, false
}

func (s supply) text(name string) string {
	content, _ := os.ReadFile(filepath.Join(string(s), name)) // Every attribute is optional.
	return strings.TrimSpace(string(content))
}

func (s supply) number(name string) (float64, bool) {
	n, err := strconv.ParseUint(s.text(name), 10, 64)
	return float64(n), err == nil
}
