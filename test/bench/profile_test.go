//go:build bench

package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/jims-mesh/jims/test/harness"
)

// profile profiles daemons until the function that it returns is called, if `make profile` is what runs the benchmark.
func profile(b *testing.B, phase string, nodes ...*harness.Node) (end func()) {
	dir := os.Getenv("JIMS_PROFILE")
	if dir == "" {
		return func() {}
	}
	for _, n := range nodes {
		n.Signal(syscall.SIGUSR1)
	}
	return func() {
		for _, n := range nodes {
			n.Signal(syscall.SIGUSR1)
			name := profileName(b, phase+"-"+n.Name+".pprof")
			harness.Eventually(b, name, func() bool {
				return os.Rename(filepath.Join(dir, fmt.Sprint(n.PID())), filepath.Join(dir, name)) == nil
			})
		}
	}
}

func profileName(b *testing.B, suffix string) string {
	return strings.NewReplacer("Benchmark", "", "/", "-").Replace(b.Name()) + "-" + suffix
}
