//go:build field

package field

import (
	"bytes"
	"cmp"
	"context"

	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// alone returns a daemon whose one interface does not exist.
func alone(t *testing.T, settings ...string) *harness.Daemon {
	key := harness.NewKeyFile(t)
	settings = append(settings, "interfaces=absent0", fmt.Sprint("port=", harness.FreePort(t)))
	return harness.NewDaemon(t, "alone", key, settings...)
}

func onCard(t *testing.T, size string, settings ...string) (*harness.Daemon, *harness.Card) {
	card := harness.NewCard(t, size)
	d := alone(t, settings...)
	d.DataDir = filepath.Join(card.Dir, "jims")
	return d, card
}

// drain consumes a queue to its end.
func drain(d *harness.Daemon, queue jms.Destination) []harness.Received {
	d.T.Helper()
	const end = "the end"
	d.Publish(queue, [][]byte{[]byte(end)}, priority(0))
	inbox := d.Subscribe(queue)
	defer inbox.Close()
	harness.Eventually(d.T, "the queue's end", func() bool {
		got := inbox.Received()
		return len(got) > 0 && string(got[len(got)-1].Body) == end
	})
	return inbox.Received()[:inbox.Count()-1]
}

// ledger is what the programs were told before each cut.
type ledger struct {
	mu                      sync.Mutex
	confirmed, seen, closed map[string]bool
}

func (l *ledger) mark(set map[string]bool, id string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	set[id] = true
}

func (l *ledger) show(t *testing.T, id string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.seen[id] = true
	if l.closed[id] {
		t.Errorf("%s came again after its acknowledgement was confirmed", id)
	}
}

// audit consumes what is left, after which every confirmed message must have been seen.
func (l *ledger) audit(t *testing.T, d *harness.Daemon) {
	for _, m := range drain(d, jms.Queue("q")) {
		l.show(t, m.ID)
	}
	lost := slices.DeleteFunc(slices.Sorted(maps.Keys(l.confirmed)), func(id string) bool { return l.seen[id] })
	if len(lost) > 0 {
		t.Fatalf("confirmed, and lost: %v\n%s%s", lost, d.Jims("queues"), d.Jims("trace", lost[0]))
	}
}

// work sends, and consumes more slowly, until ctx ends.
func (l *ledger) work(ctx context.Context, t *testing.T, d *harness.Daemon) (wait func()) {
	var programs sync.WaitGroup
	connection := d.Dial("")
	for _, size := range []int{100, 1000, 3000, 70 << 10} {
		programs.Go(func() {
			producer := connection.Session(jms.AutoAck).Producer(jms.Queue("q"))
			if size > 10000 {
				producer.Priority = 9 // consumed first, so that the card does not fill
			}
			for count := 0; ctx.Err() == nil && count*size < 1<<20; count++ {
				if id, err := producer.Send(ctx, &jms.Message{Body: make([]byte, size)}); err == nil {
					l.mark(l.confirmed, id)
				}
			}
		})
	}
	programs.Go(func() {
		session := connection.Session(jms.IndividualAck)
		consumer, err := session.Consumer(ctx, jms.Queue("q"), jms.ConsumerOptions{Prefetch: 4})
		for err == nil {
			var m *jms.Message
			if m, err = consumer.Receive(ctx); err == nil {
				l.show(t, m.ID)
				if m.Ack(ctx) == nil {
					l.mark(l.closed, m.ID)
				}
			}
		}
	})
	// Closing waits a while for a daemon that may be dead.
	return func() {
		programs.Wait()
		go connection.Close()
	}
}

func TestPowerCutsLoseNothingThatWasAcknowledged(t *testing.T) {
	t.Parallel()
	cuts, _ := strconv.Atoi(cmp.Or(os.Getenv("JIMS_POWER_CUTS"), "10"))
	d, card := onCard(t, "128M", "messages.max_deliveries=1000")
	l := &ledger{confirmed: map[string]bool{}, seen: map[string]bool{}, closed: map[string]bool{}}
	random := rand.New(rand.NewPCG(1, 1))
	for cut := range cuts {
		ctx, stop := context.WithCancel(t.Context())
		finish := func() {}
		// A new socket is out of reach of the last run's programs.
		d.Socket = filepath.Join(filepath.Dir(d.Socket), fmt.Sprint("s", cut))
		d.Launch()
		if cut%5 != 0 {
			d.AwaitReady()
			finish = l.work(ctx, t, d)
			time.Sleep(time.Duration(random.IntN(400)) * time.Millisecond)
		} else {
			time.Sleep(time.Duration(random.IntN(40)) * time.Millisecond) // while it starts
		}
		// The image has only what the kernel has sent to the device, which is all that a power cut leaves.
		d.Freeze()
		harness.Run(t, "cp", "--sparse=always", card.Image, card.Image+".cut")
		stop()
		d.Kill()
		finish()
		card.Unmount()
		if err := os.Rename(card.Image+".cut", card.Image); err != nil {
			t.Fatal(err)
		}
		card.Mount()
		if cut%10 != 9 && cut != cuts-1 {
			continue
		}
		d.Socket += "-audit"
		d.Start()
		l.audit(t, d)
		if problem := d.Problem("store-damaged") + d.Problem("identity-lost"); problem != "" {
			t.Fatalf("after cut %d: %s", cut, problem)
		}
		d.Stop()
	}
	t.Logf("%d cuts, %d confirmed sends, %d confirmed acknowledgements", cuts, len(l.confirmed), len(l.closed))
	if len(l.closed) == 0 {
		t.Error("the programs did nothing")
	}
}

func filesIn(t *testing.T, dir string) map[string][]byte {
	files := map[string][]byte{}
	if err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[strings.TrimPrefix(path, dir)], err = os.ReadFile(path)
		}
		return err
	}); err != nil {
		t.Fatal(err)
	}
	return files
}

func TestANodeStartsWhicheverFileIsDamaged(t *testing.T) {
	t.Parallel()
	d := alone(t)
	queue := jms.Queue("q")
	bodies := slices.Concat(
		harness.Bodies("early", 300, 200),
		harness.Bodies("long", 1, 100<<10),
		harness.Bodies("late", 100, 200),
	)
	d.Start()
	id := d.Status().ID
	d.Publish(queue, bodies[:301])
	d.Stop() // leaves a table
	d.Start()
	d.Publish(queue, bodies[301:])
	d.Kill() // leaves commits in the journal, and the sockets
	pristine := d.DataDir + ".pristine"
	random := rand.New(rand.NewPCG(2, 2))
	harness.Run(t, "mv", d.DataDir, pristine)
	for name, content := range filesIn(t, pristine) {
		used := max(1, len(bytes.TrimRight(content, "\x00")))
		flipped := append(bytes.Clone(content), 0)[:max(1, len(content))]
		flipped[random.IntN(used)] ^= 0x10
		for harm, damaged := range map[string][]byte{
			"emptied":   {},
			"cut short": content[:min(used/2, len(content))],
			"flipped":   flipped,
			"deleted":   nil,
		} {
			const restoreAllButOne = `rm -rf "$1" && cp -a --sparse=always "$0" "$1" && rm "$1$2"`
			harness.Run(t, "sh", "-c", restoreAllButOne, pristine, d.DataDir, name)
			if damaged != nil {
				if err := os.WriteFile(d.DataDir+name, damaged, 0o600); err != nil {
					t.Fatal(err)
				}
			}
			d.Start()
			got := drain(d, queue)
			for i, at := 0, 0; i < len(got); i, at = i+1, at+1 {
				isNext := func(body []byte) bool { return bytes.Equal(body, got[i].Body) }
				skipped := slices.IndexFunc(bodies[at:], isNext)
				at += skipped
				if skipped < 0 {
					t.Fatalf("%s %s: message %d is damaged, repeated or out of order", name, harm, i)
				}
			}
			lost := len(bodies) - len(got)
			hurtsMessages := strings.Contains(name, "segments") || strings.Contains(name, "bodies")
			lossIsAccounted := func() bool {
				if !hurtsMessages || d.Problem("store-damaged") == "" {
					return false
				}
				if harm != "flipped" {
					return true
				}
				// One bit costs one message, which is set aside beside the report.
				return lost == 1 && len(filesIn(t, d.DataDir+"/store/damaged")) >= 2
			}
			if lost > 0 && !lossIsAccounted() {
				t.Errorf("%s %s: %d messages lost, and the node says %q", name, harm, lost, d.Problem("store-damaged"))
			}
			if d.Status().ID != id {
				t.Errorf("%s %s: the identity changed", name, harm)
			}
			d.Kill()
		}
	}
}

func TestAStoreFromANewerReleaseIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	d := alone(t)
	d.Start()
	d.Publish(jms.Queue("q"), harness.Bodies("m", 3, 10))
	d.Kill()
	format := filepath.Join(d.DataDir, "store", "FORMAT")
	if err := os.WriteFile(format, []byte("jims store 2 f7f3ca80\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	before := filesIn(t, d.DataDir)
	d.Launch()
	if d.ExitStatus() == 0 || !strings.Contains(d.Log(), "newer JIMS") {
		t.Errorf("it was not refused:\n%s", d.Log())
	}
	if after := filesIn(t, d.DataDir); !maps.EqualFunc(before, after, bytes.Equal) {
		t.Error("the directory was changed")
	}
}

// hog is another program that fills the disk.
func hog(t *testing.T, dir string) (path string) {
	file, err := os.CreateTemp(dir, "hog")
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	for size := 1 << 20; size >= 512; {
		if _, err := file.Write(make([]byte, size)); err != nil {
			size /= 2
		}
	}
	return file.Name()
}

func pull(d *harness.Daemon, bodies [][]byte) {
	d.T.Helper()
	got := d.Jims("pull", "q", "--count", fmt.Sprint(len(bodies)), "--timeout", "30s")
	want := string(bytes.Join(bodies, []byte("\n"))) + "\n"
	if got != want {
		d.T.Fatalf("pulled %.60q, want %.60q", got, want)
	}
}

func lines(count int) (bodies [][]byte) {
	for i := range count {
		bodies = append(bodies, fmt.Append(nil, "line ", i))
	}
	return bodies
}

func refused(d *harness.Daemon, cause string) {
	d.T.Helper()
	for _, body := range []string{"short", strings.Repeat("long", 50000)} {
		if _, err := d.TryJims(body, "send", "q"); err == nil || !strings.Contains(err.Error(), cause) {
			d.T.Fatalf("sending gave %v, where it should say %q", err, cause)
		}
	}
}

func TestAFullDiskRefusesSendsAndGoesOnDelivering(t *testing.T) {
	t.Parallel()
	d, card := onCard(t, "64M")
	bodies := lines(3000)
	d.Start()
	d.Publish(jms.Queue("q"), bodies)
	filler := hog(t, card.Dir)
	refused(d, "disk is full")
	pull(d, bodies[:1000])
	if d.Problem("disk-low") == "" {
		t.Error("the node does not say that the disk is low")
	}
	// It also starts on a full disk, and remembers what was acknowledged there.
	d.Kill()
	hog(t, card.Dir)
	d.Start()
	refused(d, "disk is full")
	pull(d, bodies[1000:2000])
	if err := os.Remove(filler); err != nil {
		t.Fatal(err)
	}
	harness.Eventually(t, "sends to work again", func() bool {
		_, err := d.TryJims("", "send", "q", "again")
		return err == nil
	})
	d.Kill()
	d.Start()
	pull(d, append(bodies[2000:], []byte("again")))
}

func TestADiskThatFillsUnderLoadKillsNothing(t *testing.T) {
	t.Parallel()
	d, card := onCard(t, "64M", "messages.max_deliveries=1000")
	l := &ledger{confirmed: map[string]bool{}, seen: map[string]bool{}, closed: map[string]bool{}}
	d.Start()
	for range 10 {
		ctx, stop := context.WithTimeout(t.Context(), 400*time.Millisecond)
		finish := l.work(ctx, t, d)
		filler := hog(t, card.Dir)
		finish()
		stop()
		if os.Remove(filler) != nil || !d.Running() {
			t.Fatal("the node died")
		}
	}
	harness.Eventually(t, "sends to work again", func() bool {
		_, err := d.TryJims("", "send", "other", "again")
		return err == nil
	})
	l.audit(t, d)
}

func TestAReadOnlyDiskRefusesSendsAndGoesOnDelivering(t *testing.T) {
	t.Parallel()
	d, card := onCard(t, "64M")
	bodies := lines(30)
	d.Start()
	d.Publish(jms.Queue("q"), bodies)
	card.Fail()
	pull(d, bodies[:10])
	refused(d, "read-only")
	d.Kill()
	card.Unmount()

	card.Mount()
	harness.Run(t, "mount", "-o", "remount,ro", card.Dir)
	d.Start()
	refused(d, "read-only")
	pull(d, bodies[:20]) // the first ten again: nothing could record that they were acknowledged
	if d.Problem("disk-failing") == "" {
		t.Error("the node does not say that the disk is failing")
	}
	harness.Run(t, "mount", "-o", "remount,rw", card.Dir)
	harness.Eventually(t, "sends to work again", func() bool {
		_, err := d.TryJims("", "send", "q", "again")
		return err == nil
	})
	d.Kill()
	d.Start()
	pull(d, append(bodies[20:], []byte("again")))
}

func TestTheDirectoryStaysWithinItsBound(t *testing.T) {
	t.Parallel()
	const limit, allowance = 16 << 20, 16 << 20
	d := alone(t, fmt.Sprint("buffer.max_size=", limit))
	d.Start()
	passing := d.Subscribe(jms.Queue("passing"))
	peak := int64(0)
	// Some of each round stay, so that no segment ever empties by itself.
	for round := range 180 {
		size := []int{400, 4000, 40000, 100000}[round%4]
		d.Publish(jms.Queue("passing"), harness.Bodies("passing", min(1100<<10/size, 1500), size))
		d.Publish(jms.Queue("staying"), harness.Bodies("staying", 20, 3000))
		peak = max(peak, harness.DiskUse(t, d.DataDir))
	}
	var passed int
	for _, m := range passing.Received() {
		passed += len(m.Body) + 300
	}
	t.Logf("%d MiB passed through; the directory peaked at %.1f MiB", passed>>20, float64(peak)/(1<<20))
	if passed < 10*limit || peak > limit*3/2+allowance {
		t.Error("too little passed, or the directory is too large")
	}
	d.Kill()
	d.Start()
	if got := len(drain(d, jms.Queue("staying"))); got != 180*20 {
		t.Errorf("%d messages survived being moved", got)
	}
}
