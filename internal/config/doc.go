// Package config reads the daemon's settings from a TOML file and from KEY=VALUE overrides.
//
// A setting is one struct field with these tags:
//
//	key      its name in the file; a struct is a [section] and a slice of structs is a [[section]]
//	default  its value as a person would type it
//	min, max its range, written the same way
//	oneof    the words that it may be, with | between them
//	is       "path" (relative to the file), "address" (HOST:PORT) or "secret" (never quoted in errors)
//
// The field's comment is its entry in docs/configuration.md, so it is written for users.
// "go test ./internal/config -update" rewrites that page.
//
// A field is a string, bool, integer, float64, time.Duration, units.Size, encoding.TextUnmarshaler or a slice of
// those. A section with a method "Validate() error" has it called once everything is read; see blame.
//
// Every setting of the daemon belongs here, with its checks. What a setting does belongs with the part that uses it.
package config
