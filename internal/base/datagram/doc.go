// Package datagram makes reliable streams out of datagrams, for a radio. It opens no sockets, and encrypts nothing.
//
// It differs from TCP where a radio does:
//
//   - A loss slows it down only if a queue is building up too (window.go).
//   - It finds out by itself how large a packet the link passes (sizes.go).
//   - Until the other end has answered, it also broadcasts, since ARP takes a second over each loss (way.go).
//   - It asks after a lost packet within milliseconds, with a probe so small that a slow link can afford it.
//
// A packet is these big-endian fields. The bracketed groups are there if a flag says so.
//
//	flags 1  stream 4  [pass 8]  [echo 2  delay 1  next 4  unread  count 1  (gap length)...]
//	[number 2  offset 4  payload]
//
// A field without a size is a varint. docs/formats.md says what each means.
package datagram
