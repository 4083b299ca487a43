// Package peerinfosvc implements peerinfo.Service.
//
// The specification leaves the request open. Here it is addMonitor{interval, duration}, in milliseconds, or
// removeMonitor{queryId}; an empty request asks for one report.
package peerinfosvc

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/endpoint"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/internal/endpointsvc"
	"github.com/jims-mesh/jims/overlay/internal/event"
	"github.com/jims-mesh/jims/overlay/internal/millis"
	"github.com/jims-mesh/jims/overlay/internal/names"
	"github.com/jims-mesh/jims/overlay/internal/resolversvc"
	"github.com/jims-mesh/jims/overlay/internal/sealed"
	"github.com/jims-mesh/jims/overlay/peerinfo"
	"github.com/jims-mesh/jims/overlay/resolver"
)

const maxMonitors = 64

// maxUptime bounds what a peer may claim, so that it fits a Duration.
const maxUptime = 100 * 365 * 24 * time.Hour

type arrival struct {
	query int32
	peerinfo.Report
}

type monitorKey struct {
	peer  id.ID
	query int32
}

// Service is one peer's information service.
type Service struct {
	sealed.Mark
	endpoint *endpointsvc.Service
	resolver *resolversvc.Service
	started  time.Time
	arrivals event.Listeners[arrival]

	mu       sync.Mutex
	monitors map[monitorKey]chan struct{} // closed to stop the reports
}

// New starts the service.
func New(ep *endpointsvc.Service, res *resolversvc.Service) *Service {
	s := &Service{endpoint: ep, resolver: res, started: time.Now(), monitors: map[monitorKey]chan struct{}{}}
	res.Handle(names.PeerInfo, resolversvc.Handler{Query: s.hearQuery, Response: s.hearResponse})
	ep.Subscribe(func(e endpoint.Event) {
		if e.Kind == endpoint.Unreachable {
			s.stopMonitors(func(key monitorKey) bool { return key.peer == e.Peer })
		}
	})
	return s
}

func (s *Service) Query(ctx context.Context, peer id.ID) (peerinfo.Report, error) {
	reports := make(chan peerinfo.Report, 1)
	_, remove, err := s.ask(peer, nil, func(r peerinfo.Report) {
		select {
		case reports <- r:
		default:
		}
	})
	if err != nil {
		return peerinfo.Report{}, err
	}
	defer remove()
	select {
	case r := <-reports:
		return r, nil
	case <-ctx.Done():
		return peerinfo.Report{}, fmt.Errorf("%s sent no report: %w", peer, ctx.Err())
	case <-s.endpoint.Done():
		return peerinfo.Report{}, endpoint.ErrClosed
	}
}

func (s *Service) AddMonitor(
	peer id.ID,
	interval,
	duration time.Duration,
	listener func(peerinfo.Report),
) (remove func(), err error) {
	if interval < peerinfo.MinInterval || duration <= 0 || duration > peerinfo.MaxDuration {
		return nil, fmt.Errorf("a monitor needs an interval of at least %v and a duration of at most %v",
			peerinfo.MinInterval, peerinfo.MaxDuration)
	}
	request := document.New("addMonitor",
		document.Text("interval", millis.Format(interval)), document.Text("duration", millis.Format(duration)))
	query, stopListening, err := s.ask(peer, request, listener)
	if err != nil {
		return nil, err
	}
	return sync.OnceFunc(func() {
		stopListening()
		removal := document.New("removeMonitor", document.Number("queryId", query))
		_ = s.resolver.Send(peer, s.newQuery(peer, removal)) // if this is lost, the monitor runs out by itself
	}), nil
}

// Monitors returns how many monitors this peer is reporting to.
func (s *Service) Monitors() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.monitors)
}

func (s *Service) newQuery(peer id.ID, request *document.Element) resolversvc.Query {
	root := document.New("jxta:PeerInfoQueryMessage",
		document.Text("sourcePid", s.endpoint.ID()), document.Text("targetPid", peer))
	if request != nil {
		root.Add(document.New("request", request))
	}
	return s.resolver.NewQuery(names.PeerInfo, root.String())
}

func (s *Service) ask(
	peer id.ID,
	request *document.Element,
	listener func(peerinfo.Report),
) (query int32, remove func(), err error) {
	q := s.newQuery(peer, request)
	remove = s.arrivals.Add(func(a arrival) {
		if a.query == q.ID && a.Peer == peer {
			listener(a.Report)
		}
	})
	if err = s.resolver.Send(peer, q); err != nil {
		remove()
	}
	return q.ID, remove, err
}

func (s *Service) hearQuery(q resolversvc.Query) error {
	root, err := document.Parse(q.Body)
	if err != nil {
		return err
	}
	if root.Get("targetPid") != string(s.endpoint.ID()) {
		return errors.New("peer information query is for another peer")
	}
	if request := root.Child("request").Child("removeMonitor"); request != nil {
		s.stopMonitors(func(key monitorKey) bool { return key == monitorKey{q.Source, int32(request.Int("queryId"))} })
		return nil
	}
	if request := root.Child("request").Child("addMonitor"); request != nil {
		interval := max(millis.Parse(request.Get("interval"), peerinfo.MaxDuration), peerinfo.MinInterval)
		if err := s.startMonitor(q, interval, millis.Parse(request.Get("duration"), peerinfo.MaxDuration)); err != nil {
			return err
		}
	}
	return s.report(q)
}

func (s *Service) startMonitor(q resolversvc.Query, interval, duration time.Duration) error {
	key := monitorKey{q.Source, q.ID}
	stop := make(chan struct{})
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.monitors[key] != nil || len(s.monitors) == maxMonitors {
		return fmt.Errorf("monitor is a repeat, or one more than %d", maxMonitors)
	}
	s.monitors[key] = stop
	s.endpoint.Go(func(ctx context.Context) {
		defer s.stopMonitors(func(other monitorKey) bool { return other == key })
		ctx, cancel := context.WithTimeout(ctx, duration)
		defer cancel()
		ticks := time.Tick(interval)
		for {
			select {
			case <-ticks:
				_ = s.report(q)
			case <-stop:
				return
			case <-ctx.Done():
				return
			}
		}
	})
	return nil
}

func (s *Service) stopMonitors(which func(monitorKey) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, stop := range s.monitors {
		if which(key) {
			close(stop)
			delete(s.monitors, key)
		}
	}
}

func (s *Service) report(q resolversvc.Query) error {
	r := peerinfo.Report{
		Peer:    s.endpoint.ID(),
		Uptime:  time.Since(s.started),
		Time:    time.Now(),
		Traffic: s.endpoint.Traffic(),
	}
	return s.resolver.Answer(q, document.New("jxta:PeerInfoResponseMessage",
		document.Text("sourcePid", q.Source), document.Text("targetPid", r.Peer),
		document.Text("uptime", millis.Format(r.Uptime)), instant("timestamp", r.Time),
		document.New("response", document.New("messages",
			document.Number("in", r.Traffic.MessagesIn), document.Number("out", r.Traffic.MessagesOut))),
		document.New("traffic",
			instant("lastIncomingMessageAt", r.Traffic.LastIn),
			instant("lastOutgoingMessageAt", r.Traffic.LastOut),
			document.New("in", byteCount(r.Traffic.BytesIn)),
			document.New("out", byteCount(r.Traffic.BytesOut)),
		),
	).String())
}

// byteCount is the specification's count for one transport, here used once for all of them.
func byteCount(n int64) *document.Element {
	count := document.Number("transport", n)
	count.Attributes = []document.Attribute{{Name: "endptaddr", Value: "*"}}
	return count
}

func instant(name string, t time.Time) *document.Element {
	if t.IsZero() {
		return nil
	}
	return document.Number(name, t.UnixMilli())
}

func (s *Service) hearResponse(r resolver.Response) error {
	root, err := document.Parse(r.Body)
	if err != nil {
		return err
	}
	traffic := root.Child("traffic")
	messages := root.Child("response").Child("messages")
	s.arrivals.Tell(arrival{r.ID, peerinfo.Report{
		Peer:   r.From,
		Uptime: millis.Parse(root.Get("uptime"), maxUptime),
		Time:   parseInstant(root, "timestamp"),
		Traffic: endpoint.Traffic{
			MessagesIn:  sum(messages, "in"),
			MessagesOut: sum(messages, "out"),
			BytesIn:     sum(traffic.Child("in"), "transport"),
			BytesOut:    sum(traffic.Child("out"), "transport"),
			LastIn:      parseInstant(traffic, "lastIncomingMessageAt"),
			LastOut:     parseInstant(traffic, "lastOutgoingMessageAt"),
		},
	}})
	return nil
}

func sum(parent *document.Element, name string) (total int64) {
	for _, child := range parent.All(name) {
		n, _ := strconv.ParseInt(child.Text, 10, 64)
		total += n
	}
	return total
}

func parseInstant(parent *document.Element, name string) time.Time {
	const year9999 = 253370764800000
	if ms := sum(parent, name); ms > 0 && ms < year9999 {
		return time.UnixMilli(ms)
	}
	return time.Time{}
}
