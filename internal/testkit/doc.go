// Package testkit groups what only tests use: daemontest runs a daemon inside a test, and golden compares bytes with
// those on record. Nothing that is shipped imports it. The tests that run built programs use test/harness.
package testkit
