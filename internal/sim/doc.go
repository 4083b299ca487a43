// Package sim replays contacts between nodes in virtual time, through the daemon's own sociability, routing and
// eviction code. The same scenario and options always give the same result.
//
// What the daemon does around that code is modelled here, frame by frame:
//
//	link.go      who is in range, and whose turn it is on the radio
//	peer.go      what a node knows of a neighbour, and when it calls
//	exchange.go  one connection: its frames, its hellos and its end
//	offers.go    what is offered, and compared by sketch
//	give.go      what is sent
//	take.go      what is asked for, stored and answered
//	store.go     a node's topic and queue messages
//	control.go   its receipts and announcements
//	envelope.go  a message's header and proof
//	sizes.go     the encoded size of everything
//
// A node's radio sends or receives one packet at a time. Every frame takes the radio's time at its encoded size;
// beacons do not. Every message is persistent and of the default priority. The tests in test/virtual replay traces
// through both this model and the daemon, and check that they agree.
//
// Only the stand-ins for radios, disks and clocks belong here. A decision belongs in package routing.
package sim
