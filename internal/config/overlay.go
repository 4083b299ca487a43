package config

import (
	"net/url"
	"slices"
	"time"

	"github.com/jims-mesh/jims/overlay/endpoint"
)

// Overlay is the [overlay] section.
type Overlay struct {
	// The node's part in the overlay: a rendezvous is a server, and an edge connects to one. With auto, the node is an
	// edge if overlay.seeds is set, and otherwise stays off the overlay.
	Mode string `key:"mode" default:"auto" oneof:"auto|edge|rendezvous|off"`
	// The addresses of the rendezvous to try first, in order of preference, as tcp://HOST:PORT or http://HOST:PORT.
	Seeds []string `key:"seeds"`
	// Where a rendezvous takes TCP connections, such as 0.0.0.0:9701.
	Listen string `key:"listen" is:"address"`
	// Where a rendezvous serves edges that can use only HTTP, such as 0.0.0.0:9700.
	HTTPListen string `key:"http_listen" is:"address"`
	// The tcp:// and http:// addresses by which others reach this rendezvous, if they differ from its own, as behind a
	// port forward.
	Public []string `key:"public"`
	// The URL of a proxy through which to reach http:// seeds.
	HTTPProxy string `key:"http_proxy" is:"secret"`
	// Also talk JXTA with peers that lack the network key. They can neither read nor send JIMS messages.
	AdmitStrangers bool `key:"admit_strangers" default:"false"`
	// When an edge connects: always (interval), when it has a message to send (send), after starting (start), or before
	// stopping (stop). These may be combined. With demand, which stands alone, only jims overlay connect does it.
	Retry []string `key:"retry" default:"interval"`
	// The longest wait between attempts to connect. The wait starts at a second and doubles.
	RetryInterval time.Duration `key:"retry_interval" default:"1m" min:"1s" max:"24h"`
	// How long an edge stays connected after its last exchange, unless overlay.retry includes interval.
	Linger time.Duration `key:"linger" default:"15s" min:"1s" max:"24h"`
	// The longest that an edge puts off stopping in order to connect, if overlay.retry includes stop.
	StopTimeout time.Duration `key:"stop_timeout" default:"20s" min:"1s" max:"10m"`
	// How long a connection may be silent before it is probed. Shorter notices a dead rendezvous sooner; longer sends
	// fewer bytes.
	KeepAlive time.Duration `key:"keepalive" default:"8s" min:"1s" max:"1h"`
	// The most edges that a rendezvous serves at once.
	MaxEdges int `key:"max_edges" default:"2000" min:"1" max:"3500"`
}

// The words of overlay.retry.
const (
	RetryInterval = "interval"
	RetrySend     = "send"
	RetryStart    = "start"
	RetryStop     = "stop"
	RetryDemand   = "demand"
)

// On reports whether the node joins the overlay.
func (o *Overlay) On() bool { return o.Serves() || (o.Mode != "off" && len(o.Seeds) > 0) }

// Serves reports whether the node is a rendezvous.
func (o *Overlay) Serves() bool { return o.Mode == "rendezvous" }

// Retries reports whether overlay.retry has a word.
func (o *Overlay) Retries(when string) bool { return slices.Contains(o.Retry, when) }

// Proxy returns overlay.http_proxy, or nil.
func (o *Overlay) Proxy() *url.URL {
	proxy, err := url.Parse(o.HTTPProxy)
	if err != nil || proxy.Hostname() == "" {
		return nil
	}
	if proxy.Scheme != "http" && proxy.Scheme != "https" {
		return nil
	}
	return proxy
}

// Validate checks the settings that depend on each other.
func (o *Overlay) Validate() error {
	for key, addresses := range map[string][]string{"seeds": o.Seeds, "public": o.Public} {
		for _, address := range addresses {
			if _, err := endpoint.CheckAddress(address); err != nil {
				return blame(key, "%v", err)
			}
		}
	}
	for _, when := range o.Retry {
		if !slices.Contains([]string{RetryInterval, RetrySend, RetryStart, RetryStop, RetryDemand}, when) {
			return blame("retry", "%q is not one of interval, send, start, stop and demand", when)
		}
	}
	listens := o.Listen != "" || o.HTTPListen != ""
	switch {
	case o.Retries(RetryDemand) && len(o.Retry) > 1:
		return blame("retry", "demand means that nothing else connects, so it stands alone; "+
			"`jims overlay connect` works with any word")
	case o.HTTPProxy != "" && o.Proxy() == nil:
		return blame("http_proxy", "it is not a URL such as http://proxy:3128")
	case o.Mode == "edge" && len(o.Seeds) == 0:
		return blame("mode", "an edge needs overlay.seeds, such as tcp://HOST:9701")
	case o.Serves() && !listens:
		return blame("mode", "a rendezvous needs overlay.listen, such as 0.0.0.0:9701")
	case o.Mode == "auto" && listens && len(o.Seeds) == 0:
		return blame("mode", "overlay.listen is set, but nothing would use it; set overlay.mode to rendezvous")
	}
	return nil
}
