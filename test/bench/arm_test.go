//go:build bench

package bench

import (
	"cmp"
	"debug/elf"
	"debug/gosym"
	"encoding/binary"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/test/harness"
)

// BenchmarkARMv6 measures receiving, storing and delivering. The ratio includes the cost of emulation, so it is an
// upper bound on what the lack of assembly costs; the instructions do not.
func BenchmarkARMv6(b *testing.B) {
	const count = 5000
	program := harness.Binary(b, "armv6/jimsd")
	dir := b.TempDir()
	plugin, counters := filepath.Join(dir, "count.so"), filepath.Join(dir, "counters")
	harness.Run(b, "gcc", "-O2", "-shared", "-fPIC", "-o", plugin, "testdata/count.c")
	emulator := []string{"env", "GOMAXPROCS=1", "qemu-arm", "-cpu", "arm1176"} // a Pi Zero has one core
	for name, send := range senders {
		b.Run(name, func(b *testing.B) {
			f := harness.NewField(b)
			from := f.Start("from")
			send(from.Daemon, topic, count)
			// receive calls look before and after a new node takes the messages.
			receive := func(look func(*harness.Daemon), command ...string) {
				to := f.NewNode("to")
				to.Command = to.Namespace.Enter(command...)
				to.Plug()
				to.Start()
				defer to.Kill()
				inbox := to.Subscribe(topic)
				look(to.Daemon)
				f.Join(from, to)
				inbox.Await(count)
				look(to.Daemon)
			}
			micros := func(command ...string) (each float64) {
				receive(func(d *harness.Daemon) { each = cpuTime(d).Seconds()*1e6/count - each }, command...)
				return each
			}
			native := micros("env", "GOMAXPROCS=1", harness.Binary(b, "jimsd"))
			emulated := micros(append(emulator, program)...)
			var looks [][]byte
			look := func(*harness.Daemon) { looks = append(looks, must(os.ReadFile(counters))) }
			receive(look, append(emulator, "-plugin", plugin+",out="+counters, program)...)
			byFunction, total := instructions(program, looks[0], looks[1])
			figures := map[string]float64{
				"native-µs/msg": native, "emulated-µs/msg": emulated, "ratio": emulated / native,
				"instructions/msg": total / count, "binary-MB": float64(must(os.Stat(program)).Size()) / 1e6,
			}
			for function, run := range byFunction {
				figures["%-"+jobOf(function)] += 100 * run / total
			}
			report(b, figures)
			if profiles := os.Getenv("JIMS_PROFILE"); profiles != "" {
				writeRanking(b, filepath.Join(profiles, profileName(b, "instructions.txt")), byFunction, count)
			}
		})
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// instructions attributes the growth of the plugin's counters to the program's functions.
func instructions(program string, before, after []byte) (byFunction map[string]float64, total float64) {
	file := must(elf.Open(program))
	defer file.Close()
	lines := gosym.NewLineTable(must(file.Section(".gopclntab").Data()), file.Section(".text").Addr)
	table := must(gosym.NewTable(nil, lines))
	byFunction = map[string]float64{}
	for at := 0; at < len(after); at += 8 {
		run := float64(binary.NativeEndian.Uint64(after[at:]) - binary.NativeEndian.Uint64(before[at:]))
		if run == 0 {
			continue
		}
		name := "runtime.(the kernel's helpers)"
		if function := table.PCToFunc(uint64(at / 2)); function != nil {
			name = function.Name
		}
		byFunction[name] = byFunction[name] + run
		total = total + run
	}
	return byFunction, total
}

func jobOf(function string) string {
	for _, job := range [][]string{
		{"sha256", "sha256"},
		{"signatures", "25519", "sha512", "math/bits"},
		{"encryption", "chacha20", "poly1305"},
		{"runtime", "runtime"},
	} {
		if slices.ContainsFunc(job[1:], func(word string) bool { return strings.Contains(function, word) }) {
			return job[0]
		}
	}
	return "other"
}

func writeRanking(b *testing.B, path string, byFunction map[string]float64, messages float64) {
	var ranking []byte
	busiestFirst := func(x, y string) int { return cmp.Compare(byFunction[y], byFunction[x]) }
	for _, name := range slices.SortedFunc(maps.Keys(byFunction), busiestFirst) {
		ranking = fmt.Appendf(ranking, "%10.1f %s\n", byFunction[name]/messages, name)
	}
	if err := os.WriteFile(path, ranking, 0o600); err != nil {
		b.Fatal(err)
	}
}
