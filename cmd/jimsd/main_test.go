package main

import (
	"os"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/internal/message/identity"
)

func TestTheCommandLineIsChecked(t *testing.T) {
	t.Chdir(t.TempDir())
	files := map[string]string{"network.key": identity.NewNetworkKey().Reveal(), "old.toml": "network_key = 'spoilt'"}
	for name, text := range files {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for args, want := range map[string]struct {
		status int
		words  string
	}{
		"--network-key-file=network.key": {0, "old.toml is valid"},
		"--name=a":                       {exitFailed, "not a network key"},
		"--port=0":                       {exitFailed, "port: 0 is too small"},
		"--data-dir=":                    {exitUsage, "--data-dir is empty"},
		"--network-key-file=":            {exitFailed, "not a network key"},
		"--interface=":                   {exitUsage, "--interface is empty"},
		"--config=":                      {exitUsage, "--config is empty"},
		"start":                          {exitUsage, "jimsd --help"},
		"-v":                             {exitUsage, "jimsd --help"},
		"--version":                      {0, "jimsd version "},
	} {
		var output strings.Builder
		status := run(t.Context(), []string{"--check-config", "--config=old.toml", args}, &output, &output)
		if status != want.status || !strings.Contains(output.String(), want.words) {
			t.Errorf("%s: status %d and %q, want %+v", args, status, output.String(), want)
		}
	}
}
