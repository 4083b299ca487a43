// Package base groups small parts that know nothing of the rules of JIMS, such as clocks, files, units and sets.
//
// A package belongs here if it would make sense in another program. It imports only others in this group.
package base
