// Package api groups the ways in which programs and brokers reach a node: stompd speaks STOMP, control serves HTTP on
// the control socket, web serves the page, and gateway bridges to an ordinary broker.
//
// A package belongs here if it turns an outside protocol into calls on the broker. It keeps no messages of its own.
package api
