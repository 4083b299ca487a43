// Package transport groups the ways in which nodes reach each other. contact decides whom to call and when, and link
// secures each connection. lan (beacons and TCP) and uplink (the JXTA overlay) implement contact.Transport, and radio
// joins the ad-hoc cell that lan needs.
//
// A package belongs here if it finds peers or moves their bytes. What those bytes say is for the mesh to decide.
package transport
