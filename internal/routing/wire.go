package routing

//go:generate msgp -io=false -tests=false -unexported -file wire.go

const (
	wireVersion = 1

	maxNeighbours = 1024
	maxRoutes     = 1024
	maxUtilities  = 1024

	routeSize   = 9 // the node's key, big-endian, then its distance in hops
	utilitySize = 5 // the node's short key, big-endian, then its level

	// MaxGossip bounds the bytes of one piece of gossip.
	MaxGossip = 16 << 10
	// MaxSnapshot bounds the bytes of a snapshot.
	MaxSnapshot = 32 << 10
)

// gossip is what one adaptive node tells another. Both tables are packed
// records in ascending order of key.
type gossip struct {
	Version uint8  `msg:"v"`
	Hint    uint64 `msg:"h"`
	// First marks the first gossip since the sender met the receiver.
	First  bool   `msg:"f,omitempty"`
	Routes []byte `msg:"r,omitempty"`
	// Utilities is left out when the peer has had it lately.
	Utilities []byte `msg:"u,omitempty"`
	// Sightings has a byte for each of the utilities. The first release sends none.
	Sightings  []byte `msg:"s,omitempty"`
	LowBattery bool   `msg:"b,omitempty"`
}

// snapshot is what an adaptive node keeps across a restart. The first release also had the key s.
type snapshot struct {
	Version   uint8  `msg:"v"`
	Taken     int64  `msg:"t"`
	Utilities []byte `msg:"u"`
	Sightings []byte `msg:"g,omitempty"`
}
