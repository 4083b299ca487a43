package config

import (
	"os"
	"strings"
	"testing"
)

func TestOverlaySettings(t *testing.T) {
	for settings, on := range map[string]bool{
		"": false, "overlay.seeds=tcp://hub,http://hub:80": true, "overlay.seeds=tcp://hub overlay.mode=off": false,
		"overlay.mode=rendezvous overlay.listen=:9701": true,
	} {
		if c, err := Load(os.DevNull, strings.Fields(settings)); err != nil || c.Overlay.On() != on {
			t.Errorf("%q: on is %t, %v", settings, c.Overlay.On(), err)
		}
	}
	for settings, want := range map[string]string{
		"overlay.seeds=hub:9701":      "such as tcp://",
		"overlay.public=udp://hub":    "use tcp://HOST:PORT",
		"overlay.mode=edge":           "needs overlay.seeds",
		"overlay.mode=rendezvous":     "needs overlay.listen",
		"overlay.listen=0.0.0.0:9701": "set overlay.mode to rendezvous",
		"overlay.retry=often":         "not one of",
		"overlay.retry=demand,send":   "stands alone",
		"overlay.http_proxy=proxy":    "not a URL",
	} {
		if _, err := Load(os.DevNull, strings.Fields(settings)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", settings, err)
		}
	}
}
