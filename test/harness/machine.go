package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// Do runs a function on a thread in the namespace. Sockets that it opens stay there.
func (ns Namespace) Do(f func()) {
	ns.t.Helper()
	enter := func(handle *os.File, err error) {
		if err == nil {
			err = errors.Join(unix.Setns(int(handle.Fd()), unix.CLONE_NEWNET), handle.Close())
		}
		if err != nil {
			ns.t.Fatal(err)
		}
	}
	// The thread goes back rather than ends, because its end would kill the daemons that it has started.
	runtime.LockOSThread()
	home, err := os.Open("/proc/thread-self/ns/net")
	enter(os.Open("/run/netns/" + ns.Name))
	f()
	enter(home, err)
	runtime.UnlockOSThread()
}

// Card is an ext4 file system in a file, mounted through a loop device.
type Card struct {
	t          testing.TB
	Image, Dir string
	mounted    bool
}

// NewCard makes and mounts a card.
func NewCard(t testing.TB, size string) *Card {
	t.Helper()
	dir := TempDir(t)
	c := &Card{t: t, Image: filepath.Join(dir, "image"), Dir: filepath.Join(dir, "card")}
	Run(t, "mkfs.ext4", "-q", "-m", "0", "-b", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=0", c.Image, size)
	if err := os.Mkdir(c.Dir, 0o700); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if c.mounted {
			_ = exec.Command("umount", "--lazy", c.Dir).Run()
		}
	})
	c.Mount()
	return c
}

// Mount mounts the card. Its journal commits only when asked, so nothing unsynced reaches the image by luck.
func (c *Card) Mount() {
	c.t.Helper()
	Run(c.t, "mount", "-o", "loop,commit=600,errors=remount-ro", c.Image, c.Dir)
	c.mounted = true
}

// Unmount unmounts the card.
func (c *Card) Unmount() {
	c.t.Helper()
	Run(c.t, "umount", c.Dir)
	// Processes that other tests have started hold copies of the mount, which removing its directory drops.
	if err := errors.Join(os.Remove(c.Dir), os.Mkdir(c.Dir, 0o700)); err != nil {
		c.t.Fatal(err)
	}
	Eventually(c.t, "the loop device to be released", func() bool { return Run(c.t, "losetup", "-j", c.Image) == "" })
	c.mounted = false
}

// Fail makes the file system stop taking writes, as it does when a card wears out.
func (c *Card) Fail() {
	c.t.Helper()
	device, _, _ := strings.Cut(Run(c.t, "losetup", "-j", c.Image), ":")
	if err := os.WriteFile("/sys/fs/ext4/"+filepath.Base(device)+"/trigger_fs_error", []byte("a test"), 0); err != nil {
		c.t.Fatal(err)
	}
}

// Freeze stops the process wherever it is, and waits until none of its threads is in the middle of a call.
func (d *Daemon) Freeze() {
	d.T.Helper()
	d.Signal(unix.SIGSTOP)
	Eventually(d.T, d.Name+" to freeze", func() bool {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", d.PID()))
		for _, path := range threads {
			if stat, err := os.ReadFile(path); err == nil && !strings.Contains(string(stat), ") T ") {
				return false
			}
		}
		return true
	})
}

// Figure reads a number from one of the process's files under /proc, such as "VmRSS" from "status" or "write_bytes"
// from "io". One given in kB is returned in bytes.
func (d *Daemon) Figure(file, name string) int64 {
	d.T.Helper()
	content, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", d.PID(), file))
	found := regexp.MustCompile(`(?m)^` + name + `:\s*(\d+)( kB)?`).FindSubmatch(content)
	if found == nil {
		d.T.Fatalf("no %s in %s of %s: %v", name, file, d.Name, err)
	}
	figure, _ := strconv.ParseInt(string(found[1]), 10, 64)
	if len(found[2]) > 0 {
		figure <<= 10
	}
	return figure
}

// CapMemory makes the daemon's later runs start in a memory cgroup of their own, without swap.
func (d *Daemon) CapMemory(bytes int64) {
	d.T.Helper()
	parent := "/sys/fs/cgroup"
	files := map[string]int64{"memory.max": bytes, "memory.swap.max": 0}
	own, _ := os.ReadFile("/proc/self/cgroup")
	v1 := regexp.MustCompile(`(?m)^\d+:memory:(.*)$`).FindSubmatch(own)
	if v1 != nil {
		parent = "/sys/fs/cgroup/memory" + string(v1[1])
		files = map[string]int64{"memory.limit_in_bytes": bytes, "memory.swappiness": 0}
	}
	group, err := os.MkdirTemp(parent, "jims")
	if err != nil {
		d.T.Fatal(err)
	}
	d.T.Cleanup(func() {
		d.Kill()
		_ = os.Remove(group)
	})
	for name, value := range files {
		err := os.WriteFile(filepath.Join(group, name), strconv.AppendInt(nil, value, 10), 0)
		if err != nil && value != 0 { // a kernel without swap may lack the file that turns it off
			d.T.Fatal(err)
		}
	}
	d.Command = append([]string{"sh", "-c", `echo $$ >"$0/cgroup.procs" && exec "$@"`, group}, d.Command...)
}

// DiskUse returns the bytes that a directory takes on disk.
func DiskUse(t testing.TB, dir string) int64 {
	t.Helper()
	out, _ := exec.Command("du", "-s", "-B1", dir).Output() // a file that vanishes meanwhile is not counted
	size, _, _ := strings.Cut(string(out), "\t")
	bytes, err := strconv.ParseInt(size, 10, 64)
	if err != nil {
		t.Fatalf("du %s: %q", dir, out)
	}
	return bytes
}
