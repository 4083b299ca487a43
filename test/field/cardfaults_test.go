//go:build field

package field

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/node"
	"github.com/jims-mesh/jims/test/harness"
)

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newLedger() *ledger {
	return &ledger{confirmed: map[string]bool{}, seen: map[string]bool{}, closed: map[string]bool{}}
}

func mountTmpfs(t *testing.T, size string) string {
	dir := harness.TempDir(t)
	succeed(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size="+size))
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	return dir
}

func awaitSends(d *harness.Daemon) {
	d.T.Helper()
	harness.Eventually(d.T, "sends to work again", func() bool {
		_, err := d.TryJims("", "send", "other", "again")
		return err == nil
	})
}

// The entries of 10,000 messages that are each owed to 128 subscriptions take over 2 MiB.
const subscribers, acknowledgements = 128, 10000

func TestAKillDuringAHugeCommitAppliesAllOrNone(t *testing.T) {
	t.Parallel()
	d := alone(t)
	d.Start()
	connection := d.Dial("program")
	for i := range subscribers {
		options := jms.ConsumerOptions{Durable: fmt.Sprint("d", i)}
		consumer, err := connection.Session(jms.AutoAck).Consumer(t.Context(), jms.Topic("t"), options)
		succeed(t, err)
		succeed(t, consumer.Close())
	}
	succeed(t, connection.Close())
	d.Publish(jms.Topic("t"), lines(acknowledgements))
	d.Stop()
	pristine := d.DataDir + ".pristine"
	harness.Run(t, "mv", d.DataDir, pristine)

	// Each kill comes one new file later than the last, until the commit is found applied.
	for files, applied := 1, false; !applied; files++ {
		harness.Run(t, "sh", "-c", `rm -rf "$1" && cp -a "$0" "$1"`, pristine, d.DataDir)
		d.Start()
		confirmed := killDuringCommit(t, d, files)
		d.Socket += "x" // out of reach of the program, which would try again
		d.Start()
		owed := 0
		for _, subscription := range harness.Get[[]controlapi.Backlog](d, "/v1/subscriptions") {
			owed += subscription.Waiting
		}
		acknowledged := subscribers*acknowledgements - owed
		sent := len(drain(d, jms.Queue("q")))
		t.Logf("killed at file %d: %d acknowledgements and %d sends", files, acknowledged, sent)
		applied = acknowledged == acknowledgements && sent == 1
		if !applied && (acknowledged != 0 || sent != 0 || confirmed) {
			t.Fatalf("the commit is applied in part, or was confirmed (%v) and lost", confirmed)
		}
		d.Kill()
	}
}

// killDuringCommit kills the daemon once its commit has made so many files in the index, or has been confirmed.
func killDuringCommit(t *testing.T, d *harness.Daemon, files int) (confirmed bool) {
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	session := d.Dial("program").Session(jms.Transacted)
	options := jms.ConsumerOptions{Durable: "d0", Prefetch: acknowledgements}
	consumer, err := session.Consumer(ctx, jms.Topic("t"), options)
	succeed(t, err)
	for range acknowledgements {
		_, err := consumer.Receive(ctx)
		succeed(t, err)
	}
	_, err = session.Producer(jms.Queue("q")).Send(ctx, &jms.Message{Body: []byte("the result")})
	succeed(t, err)
	d.AwaitHeld(acknowledgements)

	watcher, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	succeed(t, err)
	events := os.NewFile(uintptr(watcher), "inotify")
	_, err = unix.InotifyAddWatch(watcher, filepath.Join(d.DataDir, "store", "index"), unix.IN_CREATE)
	succeed(t, err)
	outcome := make(chan error)
	go func() {
		_, err := session.Commit(ctx)
		_ = events.Close()
		outcome <- err
	}()
	const oneEvent = unix.SizeofInotifyEvent + 16 // with a short name
	for range files {
		_, _ = events.Read(make([]byte, oneEvent)) // it fails once the commit is over
	}
	d.Kill()
	cancel()
	return <-outcome == nil
}

// filler is another program that takes every last byte of a disk, again and again.
type filler struct {
	file *os.File
	size int64
}

// take grabs what is free in one step, so that no check for room can see it coming, and then the crumbs.
func (f *filler) take() {
	var disk unix.Statfs_t
	_ = unix.Fstatfs(int(f.file.Fd()), &disk)
	for step := max(4096, int64(disk.Bavail)*4096); step >= 4096; {
		if unix.Fallocate(int(f.file.Fd()), 0, f.size, step) == nil {
			f.size += step
		} else {
			step /= 2
		}
	}
}

// run fills and frees until ctx ends. While the disk is full it also takes whatever the node frees.
func (f *filler) run(ctx context.Context, random *rand.Rand) (fills int) {
	for ; ctx.Err() == nil; fills++ {
		time.Sleep(time.Duration(random.IntN(120)) * time.Millisecond)
		for range 1 + random.IntN(30) {
			f.take()
			time.Sleep(time.Millisecond)
		}
		_ = f.file.Truncate(0)
		f.size = 0
	}
	return fills
}

// churn sends in bursts and consumes as fast as it can, so that the index is flushed and swept often.
func (l *ledger) churn(ctx context.Context, t *testing.T, d *harness.Daemon) (wait func()) {
	var programs sync.WaitGroup
	var consumed atomic.Int64
	connection := d.Dial("")
	programs.Go(func() {
		producer := connection.Session(jms.AutoAck).Producer(jms.Queue("q"))
		for sent := int64(0); ctx.Err() == nil; {
			if sent-consumed.Load() > 5000 {
				time.Sleep(time.Millisecond) // the backlog must not be what fills the disk
				continue
			}
			sent += l.sendBurst(ctx, producer)
		}
	})
	programs.Go(func() {
		session := connection.Session(jms.ClientAck)
		consumer, err := session.Consumer(ctx, jms.Queue("q"), jms.ConsumerOptions{})
		for err == nil {
			var m *jms.Message
			if m, err = consumer.Receive(ctx); err != nil {
				return
			}
			l.show(t, m.ID)
			if consumed.Add(1)%200 == 0 && m.Ack(ctx) == nil {
				l.mark(l.closed, m.ID)
			}
		}
	})
	return func() {
		programs.Wait()
		go connection.Close() // which waits a while for a daemon that may be dead
	}
}

func (l *ledger) sendBurst(ctx context.Context, producer *jms.Producer) (confirmed int64) {
	var confirmations []*jms.Confirmation
	for range 200 {
		if confirmation, err := producer.SendAsync(ctx, &jms.Message{Body: make([]byte, 50)}); err == nil {
			confirmations = append(confirmations, confirmation)
		}
	}
	for _, confirmation := range confirmations {
		if id, err := confirmation.Wait(ctx); err == nil {
			l.mark(l.confirmed, id)
			confirmed++
		}
	}
	return confirmed
}

func TestAMercilessFillerKillsNothingAndLosesNothing(t *testing.T) {
	t.Parallel()
	for name, mount := range map[string]func(*testing.T) string{
		"ext4":  func(t *testing.T) string { return harness.NewCard(t, "64M").Dir },
		"tmpfs": func(t *testing.T) string { return mountTmpfs(t, "48M") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			endureFiller(t, mount(t))
		})
	}
}

func endureFiller(t *testing.T, dir string) {
	d := alone(t, "messages.max_deliveries=1000", "buffer.max_size=8MiB")
	l := newLedger()
	d.DataDir = filepath.Join(dir, "jims")
	d.Start()
	file, err := os.Create(filepath.Join(dir, "filler"))
	succeed(t, err)
	defer file.Close()
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	finish := l.churn(ctx, t, d)
	fills := (&filler{file: file}).run(ctx, rand.New(rand.NewPCG(3, 3)))
	finish()
	if !d.Running() {
		t.Fatal("the node died")
	}
	awaitSends(d)
	tables, _ := filepath.Glob(filepath.Join(d.DataDir, "store", "index", "*.sst"))
	t.Logf("%d fills, %d confirmed sends, %d tables", fills, len(l.confirmed), len(tables))
	if len(l.closed) == 0 || len(tables) == 0 {
		t.Error("the load was too light to make a table")
	}
	d.Kill()
	d.Socket += "-audit"
	d.Start()
	l.audit(t, d)
	if problem := d.Problem("store-damaged"); problem != "" {
		t.Error(problem)
	}
}

func TestAnEmbeddedNodeClosesOnAFullDiskAndOpensAgain(t *testing.T) {
	t.Parallel()
	dir := mountTmpfs(t, "32M")
	socket := filepath.Join(harness.TempDir(t), "s")
	options := node.Options{ConfigFile: os.DevNull, Log: slog.New(slog.DiscardHandler), Settings: []string{
		"data_dir=" + filepath.Join(dir, "jims"), "socket=" + socket,
		"interfaces=absent0", fmt.Sprint("port=", harness.FreePort(t)),
	}}
	program := &harness.Daemon{T: t, Name: "embedded", Socket: socket}
	runWhile := func(use func()) {
		n, err := node.Open(options)
		succeed(t, err)
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		ended := make(chan error, 1)
		go func() { ended <- n.Run(ctx) }()
		use()
		stop()
		succeed(t, <-ended)
		if held := heldUnder(t, dir); len(held) > 0 {
			t.Errorf("the closed node still holds %v", held)
		}
	}
	bodies := lines(30)
	var filler string
	runWhile(func() {
		program.Publish(jms.Queue("q"), bodies)
		filler = hog(t, dir)
		pull(program, bodies[:10])
	})
	runWhile(func() { pull(program, bodies[10:20]) })
	succeed(t, os.Remove(filler))
	runWhile(func() {
		program.Publish(jms.Queue("q"), bodies[:1])
		pull(program, append(bodies[20:], bodies[0]))
	})
}

// heldUnder lists this process's open files and memory maps under a directory.
func heldUnder(t *testing.T, dir string) (paths []string) {
	descriptors, _ := filepath.Glob("/proc/self/fd/*")
	mappings, _ := filepath.Glob("/proc/self/map_files/*")
	if len(descriptors) == 0 || len(mappings) == 0 {
		t.Fatal("/proc does not say what is open")
	}
	for _, link := range append(descriptors, mappings...) {
		if path, _ := os.Readlink(link); strings.HasPrefix(path, dir+"/") {
			paths = append(paths, path)
		}
	}
	return paths
}

// hollowCard is an ext4 file system whose free blocks are holes in its image. While the disk under the image is full,
// the kernel really fails to write them, and marks their pages clean.
type hollowCard struct {
	t                   *testing.T
	backing, image, dir string
}

func newHollowCard(t *testing.T) *hollowCard {
	c := &hollowCard{t: t, backing: mountTmpfs(t, "96M"), dir: harness.TempDir(t)}
	c.image = filepath.Join(c.backing, "image")
	harness.Run(t, "mkfs.ext4", "-q", "-b", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=0", c.image, "64M")
	harness.Run(t, "fallocate", "--length", "64M", c.image)
	harness.Run(t, "mount", "-o", "loop", c.image, c.dir)
	t.Cleanup(func() { _ = unix.Unmount(c.dir, unix.MNT_DETACH) })
	harness.Run(t, "fstrim", c.dir)
	return c
}

func (c *hollowCard) failWhile(do func()) {
	// A loop device takes a write that is cut short for a success, so it is given one page at a time.
	device, _, _ := strings.Cut(harness.Run(c.t, "losetup", "-j", c.image), ":")
	limit := filepath.Join("/sys/block", filepath.Base(device), "queue/max_sectors_kb")
	usual, err := os.ReadFile(limit)
	succeed(c.t, errors.Join(err, os.WriteFile(limit, []byte("4"), 0)))
	defer func() { succeed(c.t, os.WriteFile(limit, usual, 0)) }()
	harness.Run(c.t, "sync", "--file-system", c.dir)
	defer os.Remove(hog(c.t, c.backing))
	do()
}

// forgetCache mounts a copy of the image, which shows what is really on the card.
func (c *hollowCard) forgetCache() {
	copied := filepath.Join(harness.TempDir(c.t), "image")
	harness.Run(c.t, "mount", "-o", "remount,ro", c.dir)
	harness.Run(c.t, "cp", c.image, copied)
	succeed(c.t, unix.Unmount(c.dir, unix.MNT_DETACH))
	harness.Run(c.t, "mount", "-o", "loop", copied, c.dir)
}

func sendInVain(t *testing.T, d *harness.Daemon) {
	if _, err := d.TryJims(strings.Repeat("refused", 8000), "send", "other"); err == nil {
		t.Fatal("a send was confirmed that the card cannot have")
	}
}

func acknowledgeInVain(t *testing.T, d *harness.Daemon) {
	consumer, err := d.Dial("").Session(jms.ClientAck).Consumer(t.Context(), jms.Queue("other"), jms.ConsumerOptions{})
	succeed(t, err)
	defer consumer.Close()
	var last *jms.Message
	for range 1000 {
		last, err = consumer.Receive(t.Context())
		succeed(t, err)
	}
	_ = last.Ack(t.Context()) // the node goes on delivering, so it need not refuse this
}

func TestWhatARealSyncFailedToWriteIsWrittenAgain(t *testing.T) {
	t.Parallel()
	for name, write := range map[string]func(*testing.T, *harness.Daemon){
		"a segment":   sendInVain,
		"the journal": acknowledgeInVain,
	} {
		t.Run(name, func(t *testing.T) {
			card := newHollowCard(t)
			d := alone(t)
			d.DataDir = filepath.Join(card.dir, "jims")
			bodies := harness.Bodies("m", 2, 60000)
			d.Start()
			d.Publish(jms.Queue("other"), lines(1000))
			d.Publish(jms.Queue("q"), bodies[:1])
			card.failWhile(func() {
				write(t, d)
				harness.Eventually(t, "the failure to be reported", func() bool {
					return d.Problem("disk-low")+d.Problem("disk-failing") != ""
				})
			})
			awaitSends(d)
			d.Publish(jms.Queue("q"), bodies[1:])
			d.Kill()
			card.forgetCache()

			d.Start()
			drain(d, jms.Queue("other")) // reading is what finds damage
			same := func(got harness.Received, want []byte) bool { return bytes.Equal(got.Body, want) }
			if !slices.EqualFunc(drain(d, jms.Queue("q")), bodies, same) {
				t.Error("a confirmed message is lost")
			}
			if problem := d.Problem("store-damaged"); problem != "" {
				t.Error(problem)
			}
		})
	}
}

const serviceUser = 65534

// asServiceUser makes a daemon run without root's rights, from a copy of the program that it can reach.
func asServiceUser(t *testing.T, d *harness.Daemon) {
	home := filepath.Dir(d.DataDir)
	harness.Run(t, "cp", d.Command[0], d.KeyFile, home)
	d.KeyFile = filepath.Join(home, filepath.Base(d.KeyFile))
	id := fmt.Sprint(serviceUser)
	harness.Run(t, "chown", "-R", id, home)
	d.Command = []string{
		"setpriv", "--reuid", id, "--regid", id, "--clear-groups", "--pdeathsig", "keep", filepath.Join(home, "jimsd"),
	}
}

// expectRefusal starts a daemon, which must exit at once and say some things.
func expectRefusal(d *harness.Daemon, words ...string) {
	d.T.Helper()
	earlier := len(d.Log())
	d.Launch()
	harness.Eventually(d.T, "the refusal", func() bool {
		return !d.Running() || strings.Contains(d.Log()[earlier:], "msg=ready")
	})
	said := d.Log()[earlier:]
	for _, word := range words {
		if d.Running() || d.ExitStatus() != 1 || !strings.Contains(said, word) {
			d.T.Fatalf("it should have exited and said %q, and said:\n%s", word, said)
		}
	}
}

func TestAFileThatRootLeftIsNamedWithTheRemedy(t *testing.T) {
	t.Parallel()
	d := alone(t)
	asRoot := d.Command
	asServiceUser(t, d)
	bodies := [][]byte{[]byte("in a table"), bytes.Repeat([]byte("long"), 50000), []byte("in the journal")}
	d.Start()
	d.Publish(jms.Queue("q"), bodies[:2])
	d.Stop()
	d.Start()
	d.Publish(jms.Queue("q"), bodies[2:])
	d.Kill()
	before := filesIn(t, d.DataDir)

	succeed(t, filepath.WalkDir(d.DataDir, func(path string, entry fs.DirEntry, err error) error {
		succeed(t, errors.Join(err, os.Chown(path, 0, 0)))
		expectRefusal(d, path+": permission denied", "belongs to root", "chown -R nobody "+d.DataDir)
		succeed(t, errors.Join(os.Chown(path, serviceUser, serviceUser), os.Chmod(path, 0)))
		expectRefusal(d, path+": permission denied", "chmod -R u+rwX "+d.DataDir)
		return os.Chmod(path, 0o700)
	}))
	if !maps.EqualFunc(before, filesIn(t, d.DataDir), bytes.Equal) {
		t.Error("a refused start changed the directory")
	}

	asUser := d.Command
	d.Command = asRoot
	d.Start()
	d.Stop()
	if !strings.Contains(d.Log(), "before the node next runs as nobody") {
		t.Error("root was not warned")
	}
	d.Command = asUser
	expectRefusal(d, "belongs to root", "chown -R nobody "+d.DataDir)
	harness.Run(t, "chown", "-R", "nobody", d.DataDir)

	// The data directory may be a file system of its own.
	succeed(t, os.Mkdir(filepath.Join(d.DataDir, "lost+found"), 0o700))
	d.Start()
	pull(d, bodies)
}

func TestSIGTERMEndsAStartThatIsStuck(t *testing.T) {
	t.Parallel()
	d := alone(t)
	// Reading a pipe waits for ever, as reading a card that has stopped answering may.
	d.ConfigFile = filepath.Join(harness.TempDir(t), "jims.toml")
	succeed(t, unix.Mkfifo(d.ConfigFile, 0o600))
	d.Launch()
	harness.Eventually(t, "the daemon to open its settings", func() bool {
		pipe, err := os.OpenFile(d.ConfigFile, os.O_WRONLY|unix.O_NONBLOCK, 0)
		if err == nil {
			t.Cleanup(func() { _ = pipe.Close() })
		}
		return err == nil
	})
	d.Stop()
}
