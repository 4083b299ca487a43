// Package version names the release that a binary was built from.
package version

import "runtime/debug"

// stamped is set by the Makefile.
var stamped string

// String returns the release, or the module version after a plain "go install".
func String() string {
	if stamped != "" {
		return stamped
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
