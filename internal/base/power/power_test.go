package power

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestCharge(t *testing.T) {
	for name, c := range map[string]struct {
		files string
		want  float64
	}{
		"no supplies":       {"", 1},
		"percentage":        {"BAT0/type=Battery BAT0/capacity=25 AC/type=Mains AC/online=0", 0.25},
		"plugged in":        {"BAT0/type=Battery BAT0/capacity=25 usb/type=USB usb/online=1", 1},
		"energy":            {"BAT0/type=Battery BAT0/energy_now=30 BAT0/energy_full=40", 0.75},
		"two batteries":     {"a/type=Battery a/capacity=0 b/type=UPS b/charge_now=5 b/charge_full=5", 0.5},
		"a mouse":           {"hid/type=Battery hid/scope=Device hid/capacity=5", 1},
		"empty bay":         {"BAT1/type=Battery BAT1/present=0 BAT1/capacity=0", 1},
		"unreadable gauge":  {"BAT0/type=Battery BAT0/capacity=-1 BAT0/energy_now=3 BAT0/energy_full=0", 1},
		"gauge beyond full": {"BAT0/type=Battery BAT0/capacity=104", 1},
	} {
		dir := filepath.Join(t.TempDir(), "power_supply")
		for file := range strings.FieldsSeq(c.files) {
			path, content, _ := strings.Cut(file, "=")
			path = filepath.Join(dir, path)
			if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
				t.Fatal(err)
			}
			if err := os.WriteFile(path, []byte(content+"\n"), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		if got := Charge(dir); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
