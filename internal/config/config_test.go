package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

func save(t *testing.T, dir, text string) string {
	t.Helper()
	path := filepath.Join(dir, "jimsd.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

const sample = `name = "Zoë"
network_key = "  abc "
data_dir = "data"
interfaces = "wlan0, wlan1"

[beacon]
interval = "1h30m"
[buffer]
max_size = "64 MB"
`

func TestFileAsPeopleSaveIt(t *testing.T) {
	dir := t.TempDir()
	want := Default()
	want.Name = "Zoë"
	want.NetworkKey = "abc"
	want.DataDir = filepath.Join(dir, "data")
	want.Interfaces = []string{"wlan0", "wlan1"}
	want.Beacon.Interval = 90 * time.Second
	want.Buffer.MaxSize = 64e6
	text := strings.Replace(sample, "1h30m", "1m30s", 1)
	for _, e := range []encoding.Encoding{
		unicode.UTF8,
		unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
	} {
		saved, _ := e.NewEncoder().String(strings.ReplaceAll(text, "\n", " \t\r\n"))
		if got, err := Load(save(t, dir, saved), nil); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%v: got %+v, %v", e, got, err)
		}
	}
}

func TestACodePageDoesNoHarmInAComment(t *testing.T) {
	got, err := Load(save(t, t.TempDir(), "# Zo\xeb's\nname = 'ridge' # \xcf\xe8"), nil)
	if err != nil || got.Name != "ridge" {
		t.Errorf("got %q, %v", got.Name, err)
	}
}

func TestFaultsNameTheLineAndTheCause(t *testing.T) {
	for text, want := range map[string]string{
		sample: ":7: beacon.interval: 1h30m0s is too large: the most is 10m",
		"\n[beacon]\nintervall = '1s'": ":3: beacon.intervall: there is no such setting; " +
			"did you mean beacon.interval?",
		"[becon]\ninterval = '1s'":                       ":1: becon: there is no such setting; did you mean beacon?",
		"[buffer]\nsize = '1MB'":                         "did you mean buffer.max_size?",
		"max_size = '1MB'":                               "did you mean buffer.max_size?",
		"[log]\nsocket_group = 'x'":                      "did you mean socket_group, which goes above",
		"Data-Dir = 'x'":                                 "did you mean data_dir?",
		"zzzzzzzz = 1":                                   "lists them all",
		"[beacon]\ninterval = 500ms":                     ":2: text, sizes and durations go in quotes",
		"[beacon]\ninterval = 5":                         ":2: beacon.interval: \"5\" lacks a unit",
		"\nname = “a”":                                   ":2: replace the curly quotes",
		"\nname = '\xcf\xe8\xf2\xe5'":                    ":2: name: it has characters in an unknown encoding",
		"name = \x93a\x94":                               ":1: the line has characters in an unknown encoding",
		"name = 1.10":                                    ":1: name: it takes text",
		"[web]\nport = 8080":                             "did you mean web.listen",
		"name: a":                                        ":1: write =",
		"port = 1\nport = 2":                             ":2: key port is already defined",
		"port = 70000":                                   "the most is 65535",
		"port = [1]":                                     "not a list",
		"log = 'debug'":                                  "write [log]",
		"routing = {policy = 'flood'}":                   ":1: routing.policy: \"flood\" is not one of adaptive,",
		"name = 'a@b'":                                   ":1: name: it cannot hold @",
		"neighbours = ['10.8.0.2']":                      `:1: neighbours: "10.8.0.2" is not a HOST:PORT`,
		"neighbours = ['fd00::2:4747']":                  `:1: neighbours: "fd00::2:4747" is not a HOST:PORT`,
		"neighbours = [':4747']":                         `:1: neighbours: ":4747" is not the address of one node`,
		"neighbours = ['10.2.2.256:4747']":               `"10.2.2.256:4747" is not the address of one node`,
		"neighbours = ['base:0']":                        `:1: neighbours: "base:0" is not the address of one node`,
		"[stomp]\n\nlisten = '0.0.0.0:1'":                ":3: stomp.listen: other computers can reach",
		"[stomp]\nlisten = 61613":                        "not a HOST:PORT",
		"port = 0\nlog.level = 'loud'":                   ":2: log.level",
		"network_key = s3cret":                           ":1: text, sizes",
		"network_key = 's3cret'\nnetwork_key_file = 'k'": "keep one",
	} {
		_, err := Load(save(t, t.TempDir(), text), nil)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
	if _, err := Load(filepath.Join(t.TempDir(), "absent"), nil); err == nil {
		t.Error("a named file must exist")
	}
}

func TestOverrides(t *testing.T) {
	file := save(t, t.TempDir(), "port = 1\nnetwork_key = 'old'\ninterfaces = ['a']")
	c, err := Load(file, []string{
		"port=2",
		"port = 3",
		"interfaces=lo,eth0",
		"messages.strict=yes",
		"routing.policy=Direct",
		"network_key_file=k",
	})
	if err != nil || c.Port != 3 || !reflect.DeepEqual(c.Interfaces, []string{"lo", "eth0"}) || !c.Messages.Strict ||
		c.Routing.Policy != "direct" || c.NetworkKey != "" || c.NetworkKeyFile != "k" {
		t.Fatalf("%+v, %v", c, err)
	}
	for override, want := range map[string]string{
		"port":               "KEY=VALUE",
		"beacon.intreval=1s": "did you mean beacon.interval?",
		"log=x":              "one of its keys",
		"port=x":             "command line: port:",
	} {
		if _, err := Load(file, []string{override}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", override, err, want)
		}
	}
}

func TestRepeatedSections(t *testing.T) {
	type leg struct {
		Weight float64 `key:"weight" default:"0.5" max:"1"`
	}
	type route struct {
		Legs []leg `key:"leg"`
	}
	var settings struct {
		Routes []route `key:"route"`
	}
	l := newLoader(&settings)
	l.readText("f", "[[route]]\n[[route.leg]]\n[[route]]\n[[route.leg]]\n[[route.leg]]\nweight = 2\n")
	l.override("route.3.leg.1.weight=1")
	if want := []route{{[]leg{{0.5}}}, {[]leg{{0.5}, {0.5}}}, {[]leg{{1}}}}; !reflect.DeepEqual(settings.Routes, want) {
		t.Errorf("got %v", settings.Routes)
	}
	if err := l.finish(); err == nil || !strings.HasPrefix(err.Error(), "f:6: route.2.leg.2.weight: 2 is too large") {
		t.Error(err)
	}
}

func FuzzFile(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, text string) {
		c := Default()
		l := newLoader(&c)
		l.readText("f", text)
		if l.finish() == nil && (c.Port < 1 || c.Beacon.Interval <= 0 || strings.ContainsAny(c.Name, "@/\ufffd")) {
			t.Fatalf("loaded %+v", c)
		}
	})
}
