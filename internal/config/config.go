// Package config reads the daemon's settings from a TOML file and from KEY=VALUE overrides.
//
// A setting is one struct field with these tags:
//
//	key      its name in the file; a struct is a [section] and a slice of structs is a [[section]]
//	doc      its sentence in docs/configuration.md ("go test ./internal/config -update" rewrites that page)
//	default  its value as a person would type it
//	min, max its range, written the same way
//	oneof    the words that it may be, with | between them
//	is       "path" (relative to the file), "address" (HOST:PORT) or "secret" (never quoted in errors)
//
// A field is a string, bool, integer, float64, time.Duration, units.Size, encoding.TextUnmarshaler or a slice of
// those. A section with a method "Validate() error" has it called once everything is read; see blame.
package config

import (
	"net"
	"net/netip"
	"strings"
	"time"
	"unicode"

	"github.com/jims-mesh/jims/internal/base/paths"
	"github.com/jims-mesh/jims/internal/base/units"
)

// Config is every setting of a node.
type Config struct {
	Name           string   `key:"name" doc:"The label that people and other nodes use for this node. {id} stands for the first six characters of its ID. By default, the host name, or jims-{id} where that is a stock one such as raspberrypi."`
	DataDir        string   `key:"data_dir" is:"path" doc:"Where the node keeps its identity and its messages."`
	Socket         string   `key:"socket" is:"path" doc:"The unix socket for programs. The control socket is this path plus .ctl."`
	SocketGroup    string   `key:"socket_group" doc:"The group whose members may use the sockets. By default, the daemon's own."`
	Interfaces     []string `key:"interfaces" doc:"The interfaces on which to look for other nodes, besides radio.interface. With neither, every wireless one."`
	Port           int      `key:"port" default:"4747" min:"1" max:"65535" doc:"The UDP port for beacons, the same on every node. Exchanges use the same TCP port when it is free."`
	NetworkKey     string   `key:"network_key" is:"secret" doc:"The key that the nodes of one network share, from jims keygen. With no key, the node makes one."`
	NetworkKeyFile string   `key:"network_key_file" is:"path" doc:"A file that holds the network key, which keeps it out of this file and the process list."`

	Log         Log         `key:"log"`
	Radio       Radio       `key:"radio"`
	Beacon      Beacon      `key:"beacon"`
	Buffer      Buffer      `key:"buffer"`
	Routing     Routing     `key:"routing"`
	Sociability Sociability `key:"sociability"`
	Exchange    Exchange    `key:"exchange"`
	Messages    Messages    `key:"messages"`
	Trust       Trust       `key:"trust"`
	STOMP       STOMP       `key:"stomp"`
	Web         Web         `key:"web"`
	Overlay     Overlay     `key:"overlay"`
	Gateways    []Gateway   `key:"gateway"`
}

// Log is the [log] section.
type Log struct {
	Level  string `key:"level" default:"info" oneof:"debug|info|warn|error" doc:"The least important events to log."`
	Format string `key:"format" default:"text" oneof:"text|json" doc:"How log lines are written to standard error."`
}

// Beacon is the [beacon] section.
type Beacon struct {
	Interval     time.Duration `key:"interval" default:"1s" min:"20ms" max:"10m" doc:"T2: the time between beacons. Shorter catches briefer contacts; longer saves power."`
	Profile      string        `key:"profile" default:"default" oneof:"default|low-power" doc:"With low-power, beacons slow down while the node is alone or its charge is low. Nodes may differ."`
	SlowInterval time.Duration `key:"slow_interval" default:"5s" min:"20ms" max:"10m" doc:"The time between those slow beacons. Two slow nodes may miss a shorter meeting."`
	LowCharge    int           `key:"low_charge" default:"20" min:"0" max:"100" doc:"The percentage of charge below which it counts as low."`
}

// Buffer is the [buffer] section.
type Buffer struct {
	MaxSize units.Size `key:"max_size" default:"256MiB" min:"64KiB" max:"1TiB" doc:"The most that stored messages may take up."`
}

// Routing is the [routing] section.
type Routing struct {
	Policy string `key:"policy" default:"adaptive" oneof:"adaptive|sociable|epidemic|direct" doc:"How carriers are chosen."`
}

// Exchange is the [exchange] section.
type Exchange struct {
	RetryFor    time.Duration `key:"retry_for" default:"30s" min:"1s" max:"1h" doc:"T4: how long to go on repeating what a neighbour has not acknowledged."`
	MaxContacts int           `key:"max_contacts" default:"16" min:"1" max:"256" doc:"The most neighbours to exchange with at once."`
}

// Messages is the [messages] section.
type Messages struct {
	DefaultTTL    time.Duration `key:"default_ttl" default:"24h" min:"1s" max:"365d" doc:"The lifetime of a message whose sender gives none."`
	MaxDeliveries int           `key:"max_deliveries" default:"6" min:"1" max:"1000" doc:"How often a message is offered to a consumer before it goes to the dead-letter queue."`
	Strict        bool          `key:"strict" default:"false" doc:"Refuse topics and queues that are not declared below."`
	Topics        []string      `key:"topics" doc:"The declared topics."`
	Queues        []string      `key:"queues" doc:"The declared queues."`
}

// Trust is the [trust] section.
type Trust struct {
	AcceptKeys     []string `key:"accept_keys" is:"secret" doc:"Other network keys to accept while the key is being rotated."`
	AcceptKeyFiles []string `key:"accept_key_files" is:"path" doc:"Files that each hold one such key."`
	Deny           []string `key:"deny" doc:"The full IDs of nodes to shut out."`
}

// STOMP is the [stomp] section.
type STOMP struct {
	Listen         string `key:"listen" is:"address" doc:"Also serve STOMP on this TCP address. Anywhere but on loopback it needs a login."`
	Login          string `key:"login" doc:"The login that TCP clients must give."`
	PasswordFile   string `key:"password_file" is:"path" doc:"A file that holds the password for that login."`
	TLSCert        string `key:"tls_cert" is:"path" doc:"A PEM certificate chain. With it, the TCP listener speaks only TLS."`
	TLSKey         string `key:"tls_key" is:"path" doc:"The PEM private key of that certificate."`
	MaxConnections int    `key:"max_connections" default:"256" min:"1" max:"65536" doc:"The most clients at once, on the socket and again on TCP."`
}

// MaxNameLength bounds a node's name, in bytes.
const MaxNameLength = 63

// NameID stands for the start of the node's ID in its name, so that one file can serve a fleet.
const NameID = "{id}"

// Validate checks the settings that depend on each other.
func (c *Config) Validate() error {
	switch {
	case len(strings.Replace(c.Name, NameID, "abcdef", 1)) > MaxNameLength:
		return blame("name", "it is longer than %d bytes", MaxNameLength)
	case strings.ContainsFunc(c.Name, func(r rune) bool { return r == '@' || r == '/' || unicode.IsControl(r) }):
		return blame("name", "it cannot hold @, / or control characters, since it is part of addresses such as /queue/jobs@NAME")
	case len(c.Socket) > paths.MaxSocketLength:
		return blame("socket", "%s is longer than the %d bytes that a socket's path may have; choose a shorter one", c.Socket, paths.MaxSocketLength)
	case c.NetworkKey != "" && c.NetworkKeyFile != "":
		return blame("network_key", "network_key_file is set too; keep one of them")
	}
	return checkGatewayNames(c.Gateways)
}

// Validate checks the settings that depend on each other.
func (s *STOMP) Validate() error {
	switch {
	case s.Login != "" && s.PasswordFile == "":
		return blame("login", "it needs stomp.password_file")
	case s.Login == "" && s.PasswordFile != "":
		return blame("password_file", "it needs stomp.login")
	case s.TLSCert != "" && s.TLSKey == "":
		return blame("tls_cert", "it needs stomp.tls_key")
	case s.TLSCert == "" && s.TLSKey != "":
		return blame("tls_key", "it needs stomp.tls_cert")
	case s.Listen != "" && s.Login == "" && !isLoopback(s.Listen):
		return blame("listen", "other computers can reach %s, so set stomp.login and stomp.password_file, or listen on 127.0.0.1", s.Listen)
	}
	return nil
}

// isLoopback reports whether only this computer can reach a HOST:PORT.
func isLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.IsLoopback()
}
