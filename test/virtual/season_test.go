package virtual

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/base/disk"
)

var seasons = flag.Int("seasons", 0, "how many seasons to run, from -first-seed; with none, one short one is run")

const (
	seasonDays = 180
	// shortSeason is for `make test`. It has every kind of event, closer together.
	shortSeason = 20
	sensorCount = 25
	rangerCount = 3
)

// season is thirty devices in a forest. Rangers pass each sensor about weekly, and call at the base and the lab.
type season struct {
	*air
	*ledger
	random *rand.Rand
	days   int

	base, lab        *node
	rangers, sensors []*node
	programs         map[*node][]*program
	backups          map[*node]string
	// off is the day on which a node that has been switched off comes back.
	off map[*node]int
}

func TestASeasonInTheForest(t *testing.T) {
	days := seasonDays
	if *seasons == 0 {
		days = shortSeason
	}
	sampleHeapFinely(t)
	// One at a time, since each measures the heap.
	for seed := *firstSeed; seed < *firstSeed+max(*seasons, 1); seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			inVirtualTime(t, func(a *air) {
				s := &season{
					air: a, ledger: newLedger(a.t), random: rand.New(rand.NewPCG(uint64(seed), 1)), days: days,
					programs: map[*node][]*program{}, backups: map[*node]string{}, off: map[*node]int{},
				}
				s.run()
			})
		})
	}
}

func (s *season) run() {
	s.commission()
	calendar := s.plan()
	var footprints []footprint
	for today := range s.days {
		for _, event := range calendar[today] {
			event()
		}
		delete(calendar, today) // its programs would keep nodes that have since been killed in memory
		s.live(today)
		if today%5 == 4 {
			footprints = append(footprints, s.measure())
		}
	}
	s.bringIn()
	s.audit(s.nodes)
	s.checkNothingIsKept()
	s.checkFlat(footprints)
}

func (s *season) chance(percent int) bool { return s.random.IntN(100) < percent }

func (s *season) between(least, most int) int { return least + s.random.IntN(most-least+1) }

// commission sets the devices up at the base, as a crew would before it carries them out.
func (s *season) commission() {
	routing := pick(s.random, "adaptive", "adaptive", "epidemic")
	add := func(name string, bytes int64) *node {
		return s.add(name, policy(routing), limit(bytes), func(n *node) {
			n.maxDeliveries = 6
			n.faults = new(disk.Faults)
			n.started = func() { s.startPrograms(n) }
		})
	}
	s.base, s.lab = add("base", 1<<20), add("lab", 192<<10)
	for i := range rangerCount {
		s.rangers = append(s.rangers, add(fmt.Sprint("ranger", i), pick[int64](s.random, 512<<10, 4<<20)))
	}
	for i := range sensorCount {
		bytes := int64(256 << 10)
		if i < cameraCount {
			bytes = 3 << 20
		}
		s.sensors = append(s.sensors, add(fmt.Sprint("s", i), bytes))
	}
	s.install(s.base, &program{name: logger, source: "/topic/site.>", durable: true})
	s.install(s.base, &program{name: worker, source: "/queue/in", failurePercent: 5})
	s.install(s.lab, &program{name: "debits", source: "/topic/site.*.debit", durable: true})
	for _, n := range s.nodes[1:] {
		s.join(s.base, n)
	}
	time.Sleep(5 * time.Second)
	s.partAll()
}

// plan returns each day's mishaps.
func (s *season) plan() map[int][]func() {
	calendar := map[int][]func(){}
	on := func(today int, event func()) { calendar[today] = append(calendar[today], event) }
	someDay := func() int { return s.between(2, s.days-2) }
	spell := func(n *node, p *program, least, most int) {
		from := s.between(2, s.days*2/3)
		on(from, func() { s.install(n, p) })
		on(from+s.between(least, most), func() { s.uninstall(n, p) })
	}
	// Subscribers: forgotten, hung, late and wider, and on origins for good or for a moment.
	spell(s.base, &program{name: "forgotten", source: "/topic/site.>", durable: true, absent: true}, 10, 40)
	spell(s.lab, &program{name: "hung", source: "/topic/site.>", hung: true}, 10, 20)
	spell(s.lab, &program{name: "accounts", source: "/topic/site.s7.>", durable: true}, 20, 180)
	onSensor := func(p *program, least, most int) {
		n := pick(s.random, s.sensors...)
		p.name = fmt.Sprint(p.name, s.random.Int())
		p.source = "/topic/site." + n.name + ".>"
		spell(n, p, least, most)
	}
	onSensor(&program{name: "hung", hung: true}, 10, 60)
	for range 4 {
		onSensor(&program{name: "display"}, 20, 180)
	}
	for range s.days / 6 {
		onSensor(&program{name: "watch"}, 0, 1)
	}
	spell(pick(s.random, s.rangers...), &program{name: "watch", source: "/topic/site.>"}, 0, 3)
	// The worker is down for longer than some messages live.
	down := s.between(2, s.days*2/3)
	on(down, func() { s.setAbsent(s.base, worker, true) })
	on(down+s.between(5, 25), func() { s.setAbsent(s.base, worker, false) })

	for range s.days / 4 {
		n := pick(s.random, s.nodes...)
		today := someDay()
		on(today, func() { s.kill(n, today+pick(s.random, 0, 0, 0, 1, 30)) })
	}
	unlucky := []*node{s.base, pick(s.random, s.rangers...), pick(s.random, s.sensors...), pick(s.random, s.sensors...)}
	for _, n := range unlucky {
		on(someDay(), func() { s.replaceStore(n, "") })
	}
	restored := pick(s.random, s.base, s.lab)
	backedUp := s.between(2, s.days-12)
	on(backedUp, func() { s.backUp(restored) })
	on(backedUp+s.between(3, 10), func() { s.replaceStore(restored, s.backups[restored]) })
	return calendar
}

// live passes one day.
func (s *season) live(today int) {
	for _, n := range s.nodes {
		if back, off := s.off[n]; off && today >= back {
			s.switchOn(n)
		}
	}
	s.setRate(pick(s.random, 30<<10, 300<<10, 1<<20))
	faulty := s.breakCard()
	for i, n := range s.sensors {
		if n.current != nil {
			s.work(i, n)
		}
	}
	for i, n := range s.sensors {
		if (i+today)%7 == 0 && s.chance(90) {
			s.join(s.rangers[i/7%rangerCount], n)
		}
	}
	s.linger(faulty)
	s.skip(8 * time.Hour)

	faulty = s.breakCard()
	s.join(s.base, s.rangers[today%rangerCount])
	s.join(s.lab, s.rangers[(today+1)%rangerCount])
	if s.chance(30) {
		s.join(s.base, s.rangers[(today+2)%rangerCount])
	}
	s.linger(faulty)
	s.skip(16 * time.Hour)
	if today%7 == 6 {
		s.inspect()
	}
}

// breakCard makes one thing fail on some node's card, on some days.
func (s *season) breakCard() *node {
	if !s.chance(40) {
		return nil
	}
	n := pick(s.random, s.base, pick(s.random, s.rangers...), pick(s.random, s.sensors...))
	switch op := pick(s.random, disk.Open, disk.Read, disk.Write, disk.Sync); op {
	case disk.Open:
		n.faults.Set(op, syscall.EMFILE)
	default:
		n.faults.Set(op, pick[error](s.random, syscall.EIO, syscall.ENOMEM))
	}
	return n
}

// linger keeps the nodes in range for some seconds, which may end in mid-transfer. A faulty card recovers meanwhile.
func (s *season) linger(faulty *node) {
	time.Sleep(time.Duration(s.between(500, 2000)) * time.Millisecond)
	if faulty != nil {
		for _, op := range []disk.Operation{disk.Open, disk.Read, disk.Write, disk.Sync} {
			faulty.faults.Set(op, nil)
		}
	}
	time.Sleep(time.Duration(s.between(500, 6000)) * time.Millisecond)
	s.partAll()
}

func (s *season) partAll() {
	s.air.mu.Lock()
	clear(s.links)
	s.air.mu.Unlock()
	time.Sleep(6500 * time.Millisecond) // for the contacts to time out
}

// skip passes idle time at once.
func (s *season) skip(d time.Duration) {
	for _, n := range s.nodes {
		n.clock.Sleep(d)
	}
	time.Sleep(time.Second) // for a tick
	s.follow()
}

// kill cuts a node's power until a day.
func (s *season) kill(n *node, until int) {
	if n.current != nil {
		n.crash()
		s.off[n] = until
	}
}

func (s *season) switchOn(n *node) {
	delete(s.off, n)
	n.clock.Reboot(0)
	n.start()
}

func (s *season) backUp(n *node) {
	if n.current == nil {
		s.switchOn(n)
	}
	s.backups[n] = n.image()
}

// replaceStore loses a node's store, and puts a backup in its place if there is one.
func (s *season) replaceStore(n *node, backup string) {
	if n.current == nil {
		s.switchOn(n)
	}
	time.Sleep(time.Second)
	s.follow()
	s.readProblems(n)
	s.noteStoreLoss(n)
	n.stop()
	if backup != "" {
		n.dir = backup
	} else if err := os.RemoveAll(filepath.Join(n.dir, "store")); err != nil {
		s.air.t.Fatal(err)
	}
	n.start()
}

// inspect is the technician's weekly look at the nodes' problems.
func (s *season) inspect() {
	for _, n := range s.nodes {
		if n.current != nil {
			s.readProblems(n)
		}
	}
	if s.base.current != nil && s.chance(50) {
		must(s.base.current.broker.Retry(s.base.current.ctx, nil))
	}
}

// bringIn ends the season: what was neglected is put right, and each device is brought to the base and the lab.
func (s *season) bringIn() {
	s.setRate(1 << 20)
	for _, n := range s.nodes {
		if n.current == nil {
			s.switchOn(n)
		}
		for _, p := range s.programs[n] {
			if p.hung || p.name == "forgotten" {
				s.uninstall(n, p)
			}
		}
	}
	s.setAbsent(s.base, worker, false)
	s.skip(time.Minute) // after which ended subscriptions are no longer announced
	for range 2 {
		must(s.base.current.broker.Retry(s.base.current.ctx, nil))
		for group := range slices.Chunk(s.nodes[1:], 5) {
			for _, n := range group {
				s.join(s.base, n)
				s.join(s.lab, n)
			}
			time.Sleep(10 * time.Second)
			s.partAll()
		}
	}
	s.follow()
	for _, n := range s.nodes {
		s.readProblems(n)
	}
}

// checkNothingIsKept holds once everyone has met. Only what can never fit its destination is still undelivered.
func (s *season) checkNothingIsKept() {
	for _, n := range s.nodes {
		excused, kept := 0, 0
		for _, m := range s.messages {
			if m.from == n && m.neverFits && !m.concluded() {
				excused++
			}
		}
		var example string
		for _, holding := range n.current.core.Holdings() {
			// Any others are part of a session whose sender no longer has the rest, or they would be pending there.
			if holding.Kept > 0 && holding.Own+holding.Owed > 0 {
				kept += holding.Kept
				example = fmt.Sprintf("%+v", holding)
			}
		}
		if kept > excused || n.pending() > excused {
			s.air.t.Errorf("%s keeps %d messages and has %d pending, of which %d can never fit; such as %s",
				n.name, kept, n.pending(), excused, example)
		}
	}
}
