package config

import (
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/jims-mesh/jims/internal/message/selector"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// Gateway is a [[gateway]] section.
type Gateway struct {
	// The gateway's label: up to 32 letters, digits, - and _.
	Name string `key:"name" default:"main"`
	// The kind of broker. activemq is ActiveMQ Classic.
	Provider string `key:"provider" default:"activemq" oneof:"activemq|rabbitmq|other"`
	// The broker's STOMP listeners, tried in turn, as tcp://HOST:PORT or tls://HOST:PORT.
	Addresses []string `key:"addresses"`
	// The user on the broker.
	Login string `key:"login"`
	// A file that holds that user's password.
	PasswordFile string `key:"password_file" is:"path"`
	// The broker's virtual host, which is sent as the host header of STOMP's CONNECT frame.
	VirtualHost string `key:"virtual_host" default:"/"`
	// A file of certificates, in PEM format, to trust in place of the system's.
	TLSCA string `key:"tls_ca" is:"path"`
	// The name under which the broker keeps the gateway's durable subscriptions and reply queues. By default, it is
	// made from the node's ID and the gateway's name.
	ClientID string `key:"client_id"`
	// The header by which the broker drops repeats, if it has one. The gateway puts the message's ID in it.
	DuplicateHeader string `key:"duplicate_header"`
	// The time between heart-beats. If the broker misses three, the gateway drops the connection and tries again.
	HeartBeat time.Duration `key:"heartbeat" default:"10s" min:"1s" max:"10m"`
	// The longest wait before the addresses are all tried again. The wait starts at 100 ms and doubles.
	RetryInterval time.Duration `key:"retry_interval" default:"1m" min:"100ms" max:"24h"`
	Mappings      []Mapping     `key:"map"`
}

// Mapping is a [[gateway.map]] section.
type Mapping struct {
	// The topic or queue in the mesh, such as /topic/sensors.> or /queue/orders. If direction is in, it may be a queue
	// on another node, such as /queue/orders@ridge.
	Local string `key:"local"`
	// Its name on the broker, which must end in the same wildcards as local. By default, the same name.
	Remote string `key:"remote"`
	// Which way messages go: out is from the mesh to the broker, and in is from the broker to the mesh.
	Direction string `key:"direction" default:"out" oneof:"out|in|both"`
	// A condition, such as JMSPriority >= 4. Only the messages that meet it cross the gateway.
	Selector string `key:"selector"`
}

// The words of gateway.provider.
const (
	ActiveMQ = "activemq"
	RabbitMQ = "rabbitmq"
)

// Limits on gateways.
const (
	MaxGateways = 8
	MaxMappings = 32
)

var (
	gatewayName = regexp.MustCompile(`^[\w-]{1,32}$`)
	clientID    = regexp.MustCompile(`^[\w-]{0,48}$`)
)

func checkGatewayNames(gateways []Gateway) error {
	if len(gateways) > MaxGateways {
		return blame("gateway", "a node may have %d gateways", MaxGateways)
	}
	for i, g := range gateways {
		if slices.ContainsFunc(gateways[:i], func(other Gateway) bool { return other.Name == g.Name }) {
			return blame("gateway", "two are called %q; give each a name of its own", g.Name)
		}
	}
	return nil
}

// Validate checks the settings that depend on each other.
func (g *Gateway) Validate() error {
	switch {
	case !gatewayName.MatchString(g.Name):
		return blame("name", "use from 1 to 32 letters, digits, - and _")
	case !clientID.MatchString(g.ClientID):
		return blame("client_id", "use up to 48 letters, digits, - and _")
	case len(g.Addresses) == 0:
		return blame("addresses", "name the broker, as in [\"tcp://broker:61613\"]")
	case (g.Login == "") != (g.PasswordFile == ""):
		return blame("login", "login and password_file go together")
	case len(g.Mappings) == 0 || len(g.Mappings) > MaxMappings:
		return blame("map", "a gateway needs from 1 to %d [[gateway.map]] sections", MaxMappings)
	}
	for i, address := range g.Addresses {
		// The address is not quoted, since it may have been written with a password.
		if !isBrokerAddress(address) {
			return blame("addresses", "write number %d as tcp://HOST:PORT or tls://HOST:PORT", i+1)
		}
	}
	for i, m := range g.Mappings {
		if g.Provider == RabbitMQ && m.In() && m.Selector != "" && !m.RemoteIsTopic() {
			return blame("map", "RabbitMQ cannot select from the queue %s; remove the selector, or map a topic",
				m.RemoteName())
		}
		if slices.ContainsFunc(g.Mappings[:i], m.overlaps) {
			return blame("map", "%s is mapped to %s twice; keep one, and join the selectors with OR",
				m.Local, m.RemoteName())
		}
	}
	return nil
}

// isBrokerAddress reports whether text is tcp://HOST:PORT or tls://HOST:PORT, and nothing more.
func isBrokerAddress(text string) bool {
	u, err := url.Parse(text)
	if err != nil {
		return false
	}
	knownScheme := u.Scheme == "tcp" || u.Scheme == "tls"
	return knownScheme && u.Hostname() != "" && u.Port() != "" && text == u.Scheme+"://"+u.Host
}

// overlaps reports whether two mappings join the same destinations in the same direction.
func (m *Mapping) overlaps(other Mapping) bool {
	bothIn := other.In() && m.In()
	bothOut := other.Out() && m.Out()
	return other.Local == m.Local && other.RemoteName() == m.RemoteName() && (bothIn || bothOut)
}

// In reports whether messages come from the broker.
func (m *Mapping) In() bool { return m.Direction != "out" }

// Out reports whether messages go to the broker.
func (m *Mapping) Out() bool { return m.Direction != "in" }

// RemoteName returns the destination on the broker.
func (m *Mapping) RemoteName() string {
	if m.Remote != "" {
		return m.Remote
	}
	name, _, _ := strings.Cut(m.Local, "@")
	return name
}

// RemoteIsTopic reports whether each subscriber on the broker gets its own copy.
func (m *Mapping) RemoteIsTopic() bool {
	return strings.HasPrefix(m.RemoteName(), "/topic/") || strings.HasPrefix(m.RemoteName(), "/exchange/")
}

// SplitWildcards cuts a destination before its first wildcard.
func SplitWildcards(destination string) (stem, wildcards string) {
	if at := strings.IndexAny(destination, "*>"); at >= 0 {
		return destination[:at], destination[at:]
	}
	return destination, ""
}

// Validate checks the settings that depend on each other.
func (m *Mapping) Validate() error {
	var err error
	queue, node, elsewhere := strings.Cut(m.Local, "@")
	if name, ok := strings.CutPrefix(m.Local, "/topic/"); ok {
		err = topic.CheckPattern(name)
	} else if name, ok := strings.CutPrefix(queue, "/queue/"); ok && (node != "") == elsewhere {
		err = topic.CheckName(name)
	} else {
		return blame("local", "write /topic/NAME, /queue/NAME or /queue/NAME@NODE")
	}
	_, wildcards := SplitWildcards(queue)
	remote := m.RemoteName()
	remoteStem, remoteWildcards := SplitWildcards(remote)
	stemEndsAPart := strings.HasSuffix(remoteStem, ".") || strings.HasSuffix(remoteStem, "/")
	switch {
	case err != nil:
		return blame("local", "%v", err)
	case elsewhere && m.Out():
		return blame("local", "only a queue on this node can go out; "+
			"remove the @ and have programs send to %s@THIS-NODE, or set direction = \"in\"", queue)
	case queue == "/queue/DLQ" && m.Out():
		return blame("local", "the dead-letter queue cannot go out, since what the broker refuses goes there")
	case !strings.HasPrefix(remote, "/") || strings.Count(remote, "/") < 2 || strings.HasSuffix(remote, "/"):
		return blame("remote", "write it as the broker's STOMP does, such as /topic/NAME or /queue/NAME")
	case wildcards != remoteWildcards, wildcards != "" && !stemEndsAPart:
		return blame("remote",
			"from its first wildcard on it must be the same as local, as in /topic/a.> and /topic/field.a.>")
	}
	if _, err := selector.Parse(m.Selector); err != nil {
		return blame("selector", "%v", err)
	}
	return nil
}
