// Package format groups the records that outlive a process or cross to another node: wire has those of beacons and
// exchanges, and stored those in the data directory. docs/formats.md describes them.
//
// A type belongs here if a later release must still read its bytes.
package format
