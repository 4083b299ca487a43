// Package names holds the protocol names that several services share.
package names

const (
	// Group is the net group as it appears in addresses and element names.
	Group = "jxta-NetGroup"

	moduleClass = "uuid-DEADBEEFDEAFBABAFEEDBABE000000"

	// Module classes, which double as service and handler names.
	Resolver   = "urn:jxta:" + moduleClass + "0205"
	Discovery  = "urn:jxta:" + moduleClass + "0305"
	Rendezvous = "urn:jxta:" + moduleClass + "0605"
	PeerInfo   = "urn:jxta:" + moduleClass + "0705"
	Endpoint   = "urn:jxta:" + moduleClass + "0805"
	Relay      = moduleClass + "0F05"

	// Router names the router's service, and its resolver handler too.
	Router = "EndpointRouter"

	// The elements that every hop rewrites.
	SourceAddress      = "EndpointSourceAddress"
	DestinationAddress = "EndpointDestinationAddress"
)
