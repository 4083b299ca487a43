//go:build field

package field

import (
	"strings"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

func TestOverlayJoinsTwoIslands(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"adaptive", "epidemic"} {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			w := newInternet(t)
			setting := "routing.policy=" + policy
			hubs := w.backbone()
			west := w.edge("west", hubs[0].tcp, setting)
			east := w.edge("east", hubs[2].tcp, setting)
			bystander := w.edge("bystander", hubs[1].tcp, setting)
			a := w.field.Start("a", setting)
			between := w.field.Start("between", setting)
			b := w.field.Start("b", setting)
			w.field.Visit(between, a, west.Node) // a is two hops from its uplink
			w.field.Join(b, east.Node)

			for _, way := range [][2]*harness.Node{{a, b}, {b, a}} {
				from, to := way[0], way[1]
				topic := jms.Topic("news." + from.Name)
				topicInbox, queueInbox := to.Subscribe(topic), to.Subscribe(jms.Queue("jobs"))
				from.AwaitKnows(to.Name)
				news := harness.Bodies("news", 200, 1000)
				jobs := harness.Bodies("job", 50, 1000)
				session := harness.Bodies("session", 10, 100)
				long := harness.Bodies("long", 1, 3<<20)
				from.Publish(topic, news)
				from.Publish(jms.Queue("jobs@"+to.Name), append(jobs, long...))
				commitSession(from, jms.Queue("jobs@"+to.Name), session)
				topicInbox.Expect(news)
				queueInbox.Expect(jobs, long, session)
				awaitReceipts(from)
			}
			if got := bystander.Status().Traffic.MessagesReceived; got != 0 {
				t.Errorf("an edge that wants nothing was sent %d messages", got)
			}
			if peers := harness.Get[[]controlapi.OverlayPeer](bystander.Daemon, "/v1/overlay/peers"); len(peers) != 1 {
				t.Errorf("an edge that wants nothing has dealings with %+v", peers)
			}
		})
	}
}

// This is the one test with a bound on time, because the bound is the promise. It runs alone for that reason.
func TestOverlayDeliveryResumesWhenTheRendezvousDies(t *testing.T) {
	const promised = 15 * time.Second
	w := newInternet(t)
	hubs := w.backbone()
	sender, receiver := w.edge("sender", hubs[0].tcp), w.edge("receiver", hubs[1].tcp+","+hubs[2].tcp)
	topic := jms.Topic("readings")
	inbox := receiver.Subscribe(topic)
	sent := harness.Bodies("before", 20, 100)
	sender.Publish(topic, sent)
	inbox.Expect(sent)

	for _, death := range []struct {
		how    string
		victim uplinked
		strike func(server)
	}{
		{"is killed", sender, func(s server) { s.Kill() }},
		{"loses its power", receiver, func(s server) {
			s.Namespace.IP("link set wan0 down")
			s.Kill()
		}},
	} {
		for _, hub := range hubs {
			if hub.Name != death.victim.leasedFrom() {
				continue
			}
			died := time.Now()
			more := harness.Bodies(death.how, 20, 100)
			death.strike(hub)
			sender.Publish(topic, more)
			sent = append(sent, more...)
			inbox.Expect(sent)
			took := time.Since(died)
			t.Logf("the %s's rendezvous %s: delivery resumes in %v",
				death.victim.Name, death.how, took.Round(time.Millisecond))
			if took > promised {
				t.Errorf("that is over %v", promised)
			}
			break
		}
	}
	if len(sent) != 60 {
		t.Fatal("a rendezvous was spared")
	}
}

func TestOverlayUplinkDropsAndACarrierTakesOver(t *testing.T) {
	t.Parallel()
	w := newInternet(t)
	hubs := w.backbone()
	west, east := w.edge("west", hubs[0].tcp), w.edge("east", hubs[2].tcp)
	west.Namespace.Run("tc", "qdisc", "replace", "dev", "wan0", "root",
		"tbf", "rate", "2mbit", "burst", "16kb", "latency", "50ms")
	a := w.field.Start("a")
	b := w.field.Start("b")
	carrier := w.field.Start("carrier")
	w.field.Join(a, west.Node)
	w.field.Join(b, east.Node)
	topic := jms.Topic("readings")
	bodies := harness.Bodies("reading", 1500, 1000)
	inbox := b.Subscribe(topic)
	a.AwaitKnows("b")
	a.Publish(topic, bodies)

	inbox.Await(100)
	west.Namespace.IP("link set wan0 down")
	west.awaitState(controlapi.OverlayNoRoute)
	if inbox.Count() == len(bodies) {
		t.Fatal("the uplink dropped too late to test anything")
	}
	w.field.Visit(carrier, a, west.Node)
	harness.Eventually(t, "the carrier to have what b lacks", func() bool {
		return carrier.Held()+hubs[0].Held() >= len(bodies) && carrier.Held() > 0
	})
	harness.Eventually(t, "the carrier to be done", func() bool { return !carrier.InContact() })
	w.field.Leave(carrier, a, west.Node)
	w.field.Visit(carrier, b, east.Node)
	inbox.Expect(bodies)

	// When the uplink returns, its own copies must not come again.
	w.field.Leave(carrier, b, east.Node)
	west.Namespace.IP("link set wan0 up")
	west.route("add")
	last := flush(a, topic)
	awaitReceipts(a)
	inbox.Expect(bodies, last)
}

func TestOverlayHTTPOnlyEdgeWorksThroughARelay(t *testing.T) {
	t.Parallel()
	w := newInternet(t)
	hubs := w.backbone("overlay.http_listen=0.0.0.0:9700")
	web := w.unroutedEdge("web", hubs[0].http)
	web.router.Run("nft", `add rule ip router pass iifname "lan0" tcp dport != 9700 drop`)
	web.route("add")
	web.Start()
	other := w.edge("other", hubs[1].tcp)
	for _, way := range [][2]uplinked{{web, other}, {other, web}} {
		inbox := way[1].Subscribe(jms.Queue("jobs"))
		bodies := append(harness.Bodies("job", 100, 1000), harness.Bodies("long", 1, 1<<20)...)
		way[0].AwaitKnows(way[1].Name)
		way[0].Publish(jms.Queue("jobs@"+way[1].Name), bodies)
		inbox.Expect(bodies)
	}
	if status := overlayOf(web.Node); !status.Relayed || status.Rendezvous.Address != hubs[0].http {
		t.Errorf("%+v", status)
	}
}

func TestOverlayRendezvousStoresForAnEdgeThatIsAway(t *testing.T) {
	t.Parallel()
	w := newInternet(t)
	hubs := w.backbone()
	sender, away := w.edge("sender", hubs[0].tcp), w.edge("away", hubs[1].tcp)
	sender.AwaitKnows("away")
	away.Stop()
	jobs, news := harness.Bodies("job", 30, 100), harness.Bodies("news", 30, 100)
	sender.Publish(jms.Queue("jobs@away"), jobs)
	sender.Publish(jms.Topic("news"), news) // to which nobody has subscribed yet
	// A buffer counts a message before it is on disk; the sender, only once that has been acknowledged.
	harness.Eventually(t, "the rendezvous to have stored them", func() bool {
		return sender.Status().Traffic.MessagesSent >= 60
	})
	sender.Kill()
	hubs[0].Kill()
	hubs[0].Start()
	hubs[0].AwaitHeld(60)

	away.Start()
	away.Subscribe(jms.Queue("jobs")).Expect(jobs)
	away.Subscribe(jms.Topic("news")).Expect(news)
}

func TestOverlayEdgesFindEachOtherWhenTheRendezvousCannotStore(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*internet) (seed string, settings []string){
		"it is full": func(w *internet) (string, []string) {
			return w.rendezvous("hub", "buffer.max_size=64KiB").tcp, nil
		},
		"it is a stranger": func(w *internet) (string, []string) {
			ours := w.field.KeyFile
			w.field.KeyFile = harness.NewKeyFile(w.t)
			defer func() { w.field.KeyFile = ours }()
			return w.rendezvous("hub", "overlay.admit_strangers=true").tcp, []string{"overlay.admit_strangers=true"}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newInternet(t)
			seed, settings := prepare(w)
			from, to := w.edge("from", seed, settings...), w.edge("to", seed, settings...)
			topicInbox := to.Subscribe(jms.Topic("news.*"))
			queueInbox := to.Subscribe(jms.Queue("jobs"))
			bodies := harness.Bodies("long", 3, 200<<10)
			from.Publish(jms.Topic("news.local"), bodies)
			topicInbox.Expect(bodies)
			from.AwaitKnows("to")
			from.Publish(jms.Queue("jobs@to"), bodies)
			queueInbox.Expect(bodies)
			awaitReceipts(from.Node)
		})
	}
}

func TestOverlayAdmitsStrangersOnlyWhenToldAndGivesThemNothing(t *testing.T) {
	t.Parallel()
	w := newInternet(t)
	closed, open := w.rendezvous("closed"), w.rendezvous("open", "overlay.admit_strangers=true")
	member := w.edge("member", open.tcp)
	topic := jms.Topic("secrets")
	w.field.KeyFile = harness.NewKeyFile(t)
	refused := w.idleEdge("refused", closed.tcp)
	guest := w.edge("guest", open.tcp, "overlay.admit_strangers=true")
	harness.Eventually(t, "the refusal to be reported", func() bool {
		return strings.Contains(refused.Problem("overlay-no-lease"), "secret")
	})

	memberInbox, guestInbox := member.Subscribe(topic), guest.Subscribe(topic)
	ours, theirs := harness.Bodies("ours", 5, 100), harness.Bodies("theirs", 5, 100)
	guest.Publish(topic, theirs)
	open.Publish(topic, ours)
	if found := guest.Jims("overlay", "discover", "--wait", "5s"); !strings.Contains(found, "member") {
		t.Errorf("the guest cannot use plain JXTA:\n%s", found)
	}
	memberInbox.Expect(ours)
	guestInbox.Expect(theirs)
	if overlayOf(closed.Node).Edges != 0 || overlayOf(guest.Node).Exchanges != 0 || guest.Knows("member") {
		t.Errorf("closed: %+v\nguest: %+v", overlayOf(closed.Node), overlayOf(guest.Node))
	}
}
