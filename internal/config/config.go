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
	// The name that people and other nodes use for this node. In it, {id} stands for the first six characters of the
	// node's ID. The default is the host name, or jims-{id} if the host name is a stock one such as raspberrypi.
	Name string `key:"name"`
	// Where the node keeps its identity and its messages.
	DataDir string `key:"data_dir" is:"path"`
	// The unix socket for programs. The control socket is this path plus .ctl.
	Socket string `key:"socket" is:"path"`
	// The group of users that may use the sockets. By default, the group that the daemon runs as.
	SocketGroup string `key:"socket_group"`
	// The network interfaces on which to look for other nodes, besides radio.interface. If neither is set, the node
	// uses every wireless interface.
	Interfaces []string `key:"interfaces"`
	// Nodes to send beacons to directly, each as HOST:PORT, for a link with no broadcast: a VPN, or an access point
	// that filters it. HOST is a name, an IPv4 address, or an IPv6 address in brackets. It is enough for one of two
	// nodes to list the other.
	Neighbours []string `key:"neighbours" is:"address"`
	// The UDP port for beacons, which must be the same on every node that is found by broadcast. Exchanges use the UDP
	// and TCP ports with the same number if those are free.
	Port int `key:"port" default:"4747" min:"1" max:"65535"`
	// The key that the nodes of one network share, from jims keygen. A node that is given no key makes its own.
	NetworkKey string `key:"network_key" is:"secret"`
	// A file that holds the network key, which keeps it out of this file and the process list.
	NetworkKeyFile string `key:"network_key_file" is:"path"`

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
	// The least important events to log.
	Level string `key:"level" default:"info" oneof:"debug|info|warn|error"`
	// How log lines are written to standard error.
	Format string `key:"format" default:"text" oneof:"text|json"`
}

// Beacon is the [beacon] section.
type Beacon struct {
	// The time between beacons, the broadcasts by which neighbours find each other. Shorter catches briefer meetings;
	// longer saves power.
	Interval time.Duration `key:"interval" default:"1s" min:"20ms" max:"10m"`
	// With low-power, beacons slow down while the node is alone or its battery is low. The nodes of a network need not
	// have the same profile.
	Profile string `key:"profile" default:"default" oneof:"default|low-power"`
	// The time between beacons once they have slowed down. Two slow nodes may miss a meeting that is shorter than this.
	SlowInterval time.Duration `key:"slow_interval" default:"5s" min:"20ms" max:"10m"`
	// The percentage of charge below which the battery counts as low. The node then neither sends nor takes the copies
	// that routing.md calls long shots.
	LowCharge int `key:"low_charge" default:"20" min:"0" max:"100"`
}

// Buffer is the [buffer] section.
type Buffer struct {
	// The most that stored messages may take up.
	MaxSize units.Size `key:"max_size" default:"256MiB" min:"64KiB" max:"1TiB"`
}

// Routing is the [routing] section.
type Routing struct {
	// How the node chooses carriers for a message. routing.md compares the policies.
	Policy string `key:"policy" default:"adaptive" oneof:"adaptive|sociable|epidemic|direct"`
}

// Exchange is the [exchange] section.
type Exchange struct {
	// How long to go on trying to send what a neighbour has not acknowledged.
	RetryFor time.Duration `key:"retry_for" default:"30s" min:"1s" max:"1h"`
	// The most neighbours to exchange with at once.
	MaxContacts int `key:"max_contacts" default:"16" min:"1" max:"256"`
	// Exchange over UDP with the neighbours that can. It is many times faster than TCP on a link that loses packets.
	// Without it they use TCP, as nodes of the first release do; the neighbours setting still uses UDP.
	Datagrams bool `key:"datagrams" default:"true"`
	// Compress what is sent. It saves most on small readings, and lets a listener learn something from the sizes of
	// packets; see security.md.
	Compress bool `key:"compress" default:"true"`
	// Among three or more neighbours, send short topic messages and receipts to all at once, inside beacons. It saves
	// most of the air in a crowd, but whoever later steals the network key can read a recording of them.
	Broadcast bool `key:"broadcast" default:"true"`
}

// Messages is the [messages] section.
type Messages struct {
	// The lifetime of a message whose sender gives none. Above 15 days it also lengthens the life of the node's
	// announcements, so that its name and topics are known as far away as such a message can go.
	DefaultTTL time.Duration `key:"default_ttl" default:"24h" min:"1s" max:"365d"`
	// How many times a consumer may fail on a message before it goes to the dead-letter queue.
	MaxDeliveries int `key:"max_deliveries" default:"6" min:"1" max:"1000"`
	// Refuse topics and queues that are not declared in messages.topics or messages.queues.
	Strict bool `key:"strict" default:"false"`
	// The topics that exist when messages.strict is set.
	Topics []string `key:"topics"`
	// The queues that exist when messages.strict is set.
	Queues []string `key:"queues"`
}

// Trust is the [trust] section.
type Trust struct {
	// Other network keys to accept while the network changes from one key to another.
	AcceptKeys []string `key:"accept_keys" is:"secret"`
	// Files that each hold one such key.
	AcceptKeyFiles []string `key:"accept_key_files" is:"path"`
	// The full IDs of nodes to shut out.
	Deny []string `key:"deny"`
}

// STOMP is the [stomp] section.
type STOMP struct {
	// Also serve STOMP on this TCP address. Unless it is a loopback address, such as 127.0.0.1, stomp.login must be
	// set.
	Listen string `key:"listen" is:"address"`
	// The login that TCP clients must give.
	Login string `key:"login"`
	// A file that holds the password for that login.
	PasswordFile string `key:"password_file" is:"path"`
	// A file that holds a certificate chain in PEM format. With it, the TCP listener takes only connections that are
	// encrypted with TLS.
	TLSCert string `key:"tls_cert" is:"path"`
	// A file that holds that certificate's private key, in PEM format.
	TLSKey string `key:"tls_key" is:"path"`
	// The most clients at once on the unix socket. As many again may connect by TCP.
	MaxConnections int `key:"max_connections" default:"256" min:"1" max:"65536"`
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
		return blame("name",
			"it cannot hold @, / or control characters, since it is part of addresses such as /queue/jobs@NAME")
	case len(c.Socket) > paths.MaxSocketLength:
		return blame("socket", "%s is longer than the %d bytes that a socket's path may have; choose a shorter one",
			c.Socket, paths.MaxSocketLength)
	case c.NetworkKey != "" && c.NetworkKeyFile != "":
		return blame("network_key", "network_key_file is set too; keep one of them")
	}
	if err := checkNeighbours(c.Neighbours); err != nil {
		return err
	}
	return checkGatewayNames(c.Gateways)
}

// maxNeighbours bounds the addresses that the neighbours setting lists.
const maxNeighbours = 256

func checkNeighbours(addresses []string) error {
	if len(addresses) > maxNeighbours {
		return blame("neighbours", "it lists %d addresses, and the most is %d; use the overlay for more",
			len(addresses), maxNeighbours)
	}
	for _, address := range addresses {
		host, port, _ := net.SplitHostPort(address)
		ip, _ := netip.ParseAddr(host)
		mistypedIP := !ip.IsValid() && strings.Trim(host, "0123456789.") == ""
		unusable := mistypedIP || strings.ContainsAny(host, " /") || ip.IsUnspecified() || ip.IsMulticast()
		if unusable || strings.Trim(port, "0") == "" {
			return blame("neighbours",
				"%q is not the address of one node; write it like 10.8.0.2:4747 or [fd00::2]:4747", address)
		}
	}
	return nil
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
		return blame("listen", "other computers can reach %s, "+
			"so set stomp.login and stomp.password_file, or listen on 127.0.0.1", s.Listen)
	}
	return nil
}

// isLoopback reports whether only this computer can reach a HOST:PORT.
func isLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || (err == nil && ip.IsLoopback())
}
