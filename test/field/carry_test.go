//go:build field

// Package field drives the built binaries in network namespaces.
package field

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

func priority(p int) func(*jms.Producer) {
	return func(producer *jms.Producer) { producer.Priority = p }
}
func ttl(d time.Duration) func(*jms.Producer) {
	return func(producer *jms.Producer) { producer.TTL = d }
}

// flush passes a last message from one node to an inbox on another. Whatever was wrongly on its way has come by then.
func flush(from *harness.Node, to jms.Destination) [][]byte {
	last := harness.Bodies("last from "+from.Name, 1, 20)
	from.Publish(to, last, priority(0))
	return last
}

func TestACarrierThatIsKilledDeliversEachMessageOnce(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	a := f.Start("a")
	carrier := f.Start("carrier")
	b := f.Start("b")
	a.Shape("8mbit")
	carrier.Shape("8mbit")
	topic := jms.Topic("readings")
	bodies := harness.Bodies("reading", 1000, 1024)
	inbox := b.Subscribe(topic)
	a.Publish(topic, bodies)

	f.Join(a, carrier)
	harness.Eventually(t, "the carrier to have some", func() bool { return carrier.Held() >= 200 })
	carrier.Kill()
	carrier.Start()
	carrier.AwaitHeld(1000)
	f.Part(a, carrier)
	carrier.Kill()
	carrier.Start()

	f.Join(carrier, b)
	inbox.Await(200)
	carrier.Kill()
	carrier.Start()
	inbox.Await(1000)
	// The origin's own copies must not come again either.
	f.Join(a, b)
	inbox.Expect(bodies, flush(a, topic))
	for _, n := range []*harness.Node{a, carrier, b} {
		n.Stop()
	}
}

func TestACutContactIsFinishedByTheNext(t *testing.T) {
	t.Parallel()
	for name, bodies := range map[string][][]byte{
		"many short": harness.Bodies("short", 1000, 1024),
		"one long":   harness.Bodies("long", 1, 8<<20),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			payload := int64(len(bodies) * len(bodies[0]))
			send := func(cut bool) int64 {
				f := harness.NewField(t)
				a, b := f.Start("a"), f.Start("b")
				a.WireSized()
				if cut {
					a.Shape("2mbit")
				}
				inbox := b.Subscribe(jms.Topic("t"))
				a.Publish(jms.Topic("t"), bodies)
				f.Join(a, b)
				if cut {
					harness.Eventually(t, "part to be sent", func() bool {
						return b.Status().Traffic.BytesReceived > uint64(payload*2/5)
					})
					f.Part(a, b)
					harness.Eventually(t, "the contact to end", func() bool {
						return a.Status().Neighbours+b.Status().Neighbours == 0
					})
					if inbox.Count() == len(bodies) {
						t.Fatal("the cut came too late")
					}
					f.Join(a, b)
				}
				inbox.Expect(bodies)
				return a.SentBytes()
			}
			whole := send(false)
			again := float64(send(true)-whole) / float64(payload)
			t.Logf("%.1f%% was sent again", 100*again)
			if again >= 0.1 {
				t.Error("that is 10% or more")
			}
		})
	}
}

func TestALongMessageResumesAfterARestartFromAnotherCarrier(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	a := f.Start("a")
	carrier := f.Start("carrier")
	b := f.Start("b")
	topic := jms.Topic("maps")
	bodies := harness.Bodies("map", 1, 8<<20)
	a.Publish(topic, bodies)
	f.Join(a, carrier)
	carrier.AwaitHeld(1)
	f.Part(a, carrier)
	a.Shape("20mbit")
	b.Subscribe(topic)
	f.Join(a, b)
	var before int64
	harness.Eventually(t, "half to come", func() bool {
		for _, transfer := range b.Status().Transfers {
			before = transfer.Done
		}
		return before >= 4<<20
	})
	b.Kill()
	f.Part(a, b)
	b.Start()
	inbox := b.Subscribe(topic)
	f.Join(carrier, b)
	inbox.Expect(bodies)
	if after := int64(b.Status().Traffic.BytesReceived); before+after > 8<<20+100<<10 {
		t.Errorf("%d bytes came before the restart and %d after", before, after)
	}
}

func TestEverythingArrivesAtTwentyPercentLoss(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	a, b := f.Start("a"), f.Start("b")
	a.WireSized()
	b.WireSized()
	topic := jms.Topic("t")
	short := harness.Bodies("short", 300, 1024)
	long := harness.Bodies("long", 1, 200<<10)
	back := harness.Bodies("back", 100, 200)
	atB, atA := b.Subscribe(topic), a.Subscribe(jms.Topic("back"))
	a.Publish(topic, slices.Concat(short, long))
	b.Publish(jms.Topic("back"), back)
	f.Lose(20)
	started := time.Now()
	f.Join(a, b)
	atB.Expect(short, long)
	atA.Expect(back)
	t.Logf("took %v", time.Since(started))
}

func TestDeadAndOneWayNeighboursDelayNoGoodOne(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	// Two slots, so that waiting on the dead in turn would take far longer than the test does.
	a := f.Start("a", "exchange.max_contacts=2")
	good := f.Start("good")
	deaf := f.Start("deaf")
	topic := jms.Topic("t")
	deaf.Subscribe(topic)
	f.OneWay(deaf, a)
	for i := range 10 {
		dead := f.Start("dead" + string(rune('0'+i)))
		dead.Wall(harness.AnyCall)
		dead.Subscribe(topic)
		f.Join(a, dead)
	}
	harness.Eventually(t, "a to hear them all", func() bool { return a.Status().Neighbours == 11 })
	inbox := good.Subscribe(topic)
	f.Join(a, good)
	a.AwaitKnows("good")
	var bodies [][]byte
	var delays []time.Duration
	for i, body := range harness.Bodies("m", 5, 100) {
		harness.Eventually(t, "the last contact to close", func() bool {
			return !good.InContact()
		})
		started := time.Now()
		a.Publish(topic, [][]byte{body})
		bodies = append(bodies, body)
		delays = append(delays, inbox.Await(i + 1)[i].At.Sub(started))
	}
	inbox.Expect(bodies)
	// One dial to a dead neighbour takes two seconds to give up.
	slices.Sort(delays)
	if delays[2] >= 2*time.Second {
		t.Errorf("deliveries waited for dead neighbours: %v", delays)
	}
	t.Logf("delays %v", delays)
	harness.Eventually(t, "a to say why", func() bool { return a.Problem("neighbour-unreachable") != "" })
}

func TestInterfacesAndAddressesAreFollowed(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	// No beacon is due during the test, so only netlink's news can bring one.
	a := f.NewNode("a", "beacon.interval=10m")
	b := f.Start("b", "beacon.interval=10m")
	a.Start()
	if a.Problem("no-interface") == "" {
		t.Error("a does not say that it has no interface")
	}
	f.Join(a, b)
	topic := jms.Topic("t")
	bodies := harness.Bodies("m", 3, 100)
	inbox := b.Subscribe(topic)
	for i, change := range []func(){
		a.Plug,
		func() { a.Namespace.IP("addr add 10.77.9.9/16 dev " + harness.Interface) },
		func() { a.Namespace.IP("link set " + harness.Interface + " up") },
	} {
		a.Publish(topic, bodies[i:i+1])
		started := time.Now()
		change()
		harness.Within(t, 10*time.Second, "the change to be used", func() bool { return inbox.Count() > i })
		t.Logf("change %d was in use after %v", i, time.Since(started))
		switch i {
		case 0:
			a.Namespace.IP("addr flush dev " + harness.Interface)
			harness.Eventually(t, "a to say that it has no address", func() bool {
				return a.Problem("no-address") != ""
			})
		case 1:
			a.Namespace.IP("link set " + harness.Interface + " down")
			harness.Eventually(t, "a to say that it has no interface", func() bool {
				return a.Problem("no-interface") != ""
			})
		}
	}
	inbox.Expect(bodies)
}

func TestANeighbourHeardOnTwoInterfacesSurvivesLosingOne(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	a, b := f.Start("a", "interfaces=mesh0,cable"), f.Start("b", "interfaces=mesh0,cable")
	a.Namespace.IP("link add cable up type veth peer name cable netns " + b.Namespace.Name)
	b.Namespace.IP("link set cable up")
	a.Namespace.IP("addr add 169.254.0.1/16 dev cable")
	b.Namespace.IP("addr add 169.254.0.2/16 dev cable")
	f.Join(a, b)
	inbox := b.Subscribe(jms.Topic("t"))
	harness.Eventually(t, "both addresses", func() bool {
		peers := a.Peers()
		return len(peers) == 1 && len(peers[0].Addresses) == 2
	})
	bodies := harness.Bodies("m", 2, 10)
	f.Part(a, b)
	a.Publish(jms.Topic("t"), bodies[:1])
	inbox.Await(1)
	f.Join(a, b)
	b.Namespace.IP("link set cable down")
	a.Publish(jms.Topic("t"), bodies[1:])
	inbox.Expect(bodies)
}

func TestAFullCarrierKeepsTheMostValuable(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	a := f.Start("a", "routing.policy=epidemic")
	carrier := f.Start("carrier", "routing.policy=epidemic", "buffer.max_size=1050KiB")
	b := f.Start("b")
	topic := jms.Topic("t")
	f.Join(a, carrier)
	// Twenty of these fit. Each lot is worth more than the one before, but for the last.
	lot := func(label string, tune ...func(*jms.Producer)) [][]byte {
		bodies := harness.Bodies(label, 10, 50<<10)
		received := carrier.Status().Traffic.MessagesReceived
		a.Publish(topic, bodies, tune...)
		if label != "worthless" {
			harness.Eventually(t, "the carrier to take the "+label, func() bool {
				return carrier.Status().Traffic.MessagesReceived == received+10
			})
		}
		return bodies
	}
	lot("routine", priority(2), ttl(time.Hour))
	lot("brief", priority(4), ttl(time.Hour))
	lasting := lot("lasting", priority(4), ttl(10*time.Hour))
	urgent := lot("urgent", priority(9), ttl(time.Hour))
	lot("worthless", priority(1), ttl(time.Hour))
	marker := harness.Bodies("marker", 1, 10)
	a.Publish(topic, marker, priority(0), ttl(1000*time.Hour))
	carrier.AwaitHeld(21)
	if usage := carrier.Status().Buffer; usage.Bytes > usage.MaxBytes {
		t.Errorf("the buffer is over its limit: %+v", usage)
	}
	f.Part(a, carrier)
	inbox := b.Subscribe(topic)
	f.Join(carrier, b)
	inbox.Expect(lasting, urgent, marker)
}

func TestAnExpiredMessageIsNeverDelivered(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	a := f.Start("a")
	carrier := f.Start("carrier")
	b := f.Start("b")
	topic := jms.Topic("t")
	lasting := harness.Bodies("lasting", 5, 100)
	f.Join(a, carrier)
	a.AwaitKnows("carrier")
	a.Publish(topic, harness.Bodies("brief", 5, 100), ttl(4*time.Second), priority(9))
	a.Publish(topic, lasting)
	harness.Eventually(t, "the carrier to take them", func() bool {
		return carrier.Status().Traffic.MessagesReceived == 10
	})
	f.Part(a, carrier)
	// The carrier is dead while they expire, so its next run must work their age out.
	carrier.Kill()
	a.AwaitHeld(5)
	inbox := b.Subscribe(topic)
	f.Join(carrier, b)
	carrier.Start()
	inbox.Expect(lasting, flush(carrier, topic))
}

func TestAnotherNetworkGetsNothingAndNothingIsReadable(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	a := f.Start("node-alpha")
	b := f.Start("node-bravo")
	stranger := f.NewNode("stranger", "routing.policy=epidemic")
	stranger.KeyFile = harness.NewKeyFile(t)
	stranger.Plug()
	stranger.Start()
	capture := filepath.Join(harness.TempDir(t), "air.pcap")
	words := f.Air.Enter("tcpdump", "-Z", "root", "-i", "air", "--immediate-mode", "-U", "-w", capture)
	tcpdump := exec.Command(words[0], words[1:]...)
	if err := tcpdump.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = tcpdump.Process.Signal(syscall.SIGTERM)
		_ = tcpdump.Wait()
	})
	captured := func() []byte {
		content, _ := os.ReadFile(capture)
		return content
	}
	harness.Eventually(t, "the capture to begin", func() bool { return len(captured()) > 0 })

	topic := jms.Topic("secret-topic")
	bodies := [][]byte{bytes.Repeat([]byte("secret-payload "), 1000)}
	inbox, strangers := b.Subscribe(topic), stranger.Subscribe(topic, "no-local:true")
	stranger.Publish(topic, harness.Bodies("intrusion", 1, 50))
	a.Publish(topic, bodies)
	f.Join(a, b, stranger)
	for _, n := range []*harness.Node{a, b, stranger} {
		harness.Eventually(t, n.Name+" to hear the other network", func() bool {
			return n.Problem("other-network-key") != ""
		})
	}
	inbox.Expect(bodies, flush(a, topic))
	status := stranger.Status()
	if strangers.Count() != 1 || status.Neighbours+status.KnownNodes != 0 || status.Traffic.BytesReceived != 0 {
		t.Errorf("the stranger got something: %+v", status)
	}
	harness.Eventually(t, "the payload to be captured", func() bool { return len(captured()) > len(bodies[0]) })
	for _, secret := range []string{"secret-", "node-alpha", "node-bravo"} {
		if bytes.Contains(captured(), []byte(secret)) {
			t.Errorf("%q is readable on the air", secret)
		}
	}
}

func TestARMv6ExchangesWithThisMachine(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	host := f.Start("host")
	arm := f.NewNode("arm")
	arm.Command = arm.Namespace.Enter("qemu-arm", "-cpu", "arm1176", harness.Binary(t, "armv6/jimsd"))
	arm.Plug()
	arm.Start()
	f.Join(host, arm)
	host.AwaitKnows("arm")
	arm.AwaitKnows("host")
	out := slices.Concat(harness.Bodies("out", 200, 500), harness.Bodies("long out", 1, 300<<10))
	back := slices.Concat(harness.Bodies("back", 200, 500), harness.Bodies("long back", 1, 300<<10))
	host.Publish("/queue/jobs@arm", out)
	arm.Publish("/queue/results@host", back)
	host.Subscribe(jms.Queue("results")).Expect(back)
	harness.Eventually(t, "the receipts", func() bool { return host.Status().Pending+arm.Status().Pending == 0 })
	arm.Kill()
	arm.Start()
	arm.Subscribe(jms.Queue("jobs")).Expect(out)
	arm.Stop()
}
