// Package routing decides which neighbours are given relay copies of a message.
// Handing a message to a node that wants it, and spreading receipts and
// announcements, are the caller's work under every policy.
//
// The package does no I/O, reads no clock and takes no locks. Every time is a
// duration on the node's monotonic clock, which keeps counting across restarts.
//
// The daemon and the simulator drive a [Policy] in the same way:
//
//	sending a beacon     Tick, and put Hint in the beacon
//	hearing a beacon     Heard; connect if it may hold something new, or HasNews
//	neighbour gone       Lost
//	connection opens     send AppendGossip; Learn the peer's before offering
//	after Learn or Lost  for each neighbour that HasNews, send AppendGossip, connecting if need be
//	Generation changed   ask Offer again about each message not yet offered to that neighbour
//	peer asks for it     send what Give returns with the message
//	message arrives      store the Copy that came with it, after Copy.Received
//	peer answers         Settle, and store the result (it need not be synced)
//
// Code belongs here, or in evict below, if it is a decision that both the daemon and the simulator must make.
package routing
