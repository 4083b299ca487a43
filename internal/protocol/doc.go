// Package protocol groups what clients and the daemon share: stomp has the frames, controlapi the HTTP routes and their
// JSON, and refusal the codes with which a request is turned down.
//
// A package belongs here if both ends of a local connection need it. It must not need a node.
package protocol
