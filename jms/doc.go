// Package jms is the Go client of JIMS. It gives programs the JMS model over the daemon's socket: a [Connection]
// has sessions, and a [Session] has producers and consumers.
//
// A connection mends itself. When the daemon restarts, calls wait, consumers are subscribed again, and whatever
// was not confirmed is sent again in a way that the daemon recognises, so one Send makes one message and one
// consumer is not handed a message twice. Bound the waiting with a context.
//
// Every method is safe for concurrent use.
package jms
