// Package message is the format of a message: its header, the signature that covers it, and the sealing of its content.
//
// A message is four byte strings, which no node but the origin ever re-encodes:
//
//	header  a MessagePack map (Header)
//	proof   an Ed25519 signature, then the Merkle path from the signed root down to this message
//	meta    a MessagePack map (Meta), or nothing
//	body    up to ChunkSize bytes, or else the hash of each chunk
//
// A package belongs below this one if it describes a part of a message: identity has its origin, topic its address, and
// selector the tests on its properties.
package message
