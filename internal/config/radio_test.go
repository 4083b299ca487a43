package config

import (
	"os"
	"strings"
	"testing"
)

func TestRadioSettingsAreChecked(t *testing.T) {
	for setting, want := range map[string]string{
		"interface=wlan0,wlan1":           "one interface",
		"interface=../x":                  "one interface",
		"country=uk":                      "is GB",
		"country=Wales":                   "two-letter",
		"country=é":                       "two-letter",
		"ssid=":                           "1 to 32",
		"ssid=" + strings.Repeat("x", 33): "1 to 32",
		"channel=15":                      "no channel 15",
		"channel=38":                      "no channel 38",
		"bssid=03:00:00:00:00:01":         "unicast",
		"bssid=00:00:00:00:00:00":         "unicast",
		"bssid=cell":                      "unicast",
	} {
		_, err := Load(os.DevNull, []string{"radio." + setting})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", setting, err, want)
		}
	}
	c, err := Load(os.DevNull, []string{"radio.country=gb", "radio.bssid=Any"})
	if err != nil || c.Radio.Country != "GB" || c.Radio.Cell() != nil {
		t.Errorf("got %+v, %v", c.Radio, err)
	}
}

func TestChannelsHaveTheirFrequencies(t *testing.T) {
	for channel, want := range map[int]int{1: 2412, 13: 2472, 14: 2484, 36: 5180, 144: 5720, 149: 5745, 165: 5825} {
		if got := (&Radio{Channel: channel}).Frequency(); got != want {
			t.Errorf("channel %d is at %d MHz, want %d", channel, got, want)
		}
	}
}
