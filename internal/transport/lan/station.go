package lan

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/jims-mesh/jims/beacon"
)

// acceptPause follows a failure to accept a call, which most likely means that the process is out of descriptors.
const acceptPause = 100 * time.Millisecond

// station is where the node takes calls on one interface.
type station struct {
	listener *net.TCPListener
	socket   *socket // nil if it could not be opened
	// announced is set once a beacon has been broadcast for it.
	announced atomic.Bool
}

func (t *Transport) stationOn(link beacon.Link) *station {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.stations[link]
}

// follow keeps one station on each interface.
func (t *Transport) follow(links []beacon.Link) {
	for link, s := range t.takeStationsNotOn(links) {
		_ = s.listener.Close()
		if s.socket != nil {
			s.socket.close()
		}
		t.options.Contacts.PathGone(link.Name)
	}
	for _, link := range links {
		if t.stationOn(link) == nil {
			t.openStation(link)
		}
	}
}

func (t *Transport) takeStationsNotOn(links []beacon.Link) map[beacon.Link]*station {
	t.mu.Lock()
	defer t.mu.Unlock()
	gone := map[beacon.Link]*station{}
	for link, s := range t.stations {
		if !slices.Contains(links, link) {
			gone[link] = s
			delete(t.stations, link)
		}
	}
	return gone
}

func (t *Transport) openStation(link beacon.Link) {
	listener, err := listen(link, t.options.Port)
	if err != nil {
		t.options.Log.Warn("neighbours cannot call this node on an interface", "interface", link.Name, "error", err)
		return
	}
	s := &station{listener: listener}
	t.serving.Go(func() { t.serveTCP(listener, link) })
	// Every node on this computer can bind the beacon's UDP port. The one that has the TCP port takes that too.
	port := uint16(t.options.Port)
	if listener.Addr().(*net.TCPAddr).Port != t.options.Port {
		port = anyPort
	}
	s.socket, err = listenOnLink(link, port, uint16(t.options.Port), t.muxMaker(link.Name))
	if err != nil {
		t.options.Log.Warn("exchanges on an interface will use TCP only", "interface", link.Name, "error", err)
	} else {
		t.serving.Go(func() { t.serveDatagrams(s.socket, link) })
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stations[link] = s
}

func (t *Transport) serveTCP(listener *net.TCPListener, link beacon.Link) {
	for {
		conn, err := listener.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(acceptPause)
			continue
		}
		t.answer(tune(conn), link.Name)
	}
}

func (t *Transport) serveDatagrams(s *socket, link beacon.Link) {
	<-t.opened
	s.read(func(from netip.AddrPort, packets []byte, size int) {
		if !beacon.IsBeacon(packets) {
			s.mux.Receive(from, packets, size, false)
			return
		}
		for packet := range slices.Chunk(packets, size) {
			t.beacons.Consider(packet, link, from, true)
		}
	})
}
