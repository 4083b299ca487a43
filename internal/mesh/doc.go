// Package mesh is a node's part in the mesh: what it holds and for whom, what it knows of other nodes, and what it
// would give to each peer. It joins the buffer to the routing policy and to the exchange, and does no networking.
//
// # The lock
//
// One lock guards the mesh, its buffer and the broker above it. [Core.Do] is the only way to take it, and the only
// source of a [Locked]. So a function that is given a Locked runs under the lock, and the exported methods of Core,
// Peer and Contact take it themselves. Nothing that waits for a disk or a socket is done inside.
//
// # The parts
//
// Each package below this one owns some of the state, has no lock of its own, and uses only those listed before it:
//
//	events      what has happened lately, for people (this one is safe for concurrent use)
//	social      what has been learnt from meetings
//	controlmsg  what receipts, refusals and announcements share
//	directory   the nodes: their names and interests
//	receipts    who has received what, and what this node must sign for
//	refusals    what a destination cannot take
//	author      this node's runs, numbers and signatures
//	announcer   when to announce this node
//	custody     whether a message is kept, carried or delivered
//	sessions    sessions that are still incomplete
//	room        whether the node can promise to keep more
//	outbox      what became of the messages published here
//
// This package wires them together, takes each message through them as it is published, arrives or leaves, and has the
// peers. ready.go says what must be on disk before a message is shown or sent. air.go has what is aired
// in a crowd, and gather.go when receipts wait. New state belongs in a part.
package mesh
