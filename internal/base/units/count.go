package units

import "fmt"

// Count writes a number of things, such as "1 message" or "2 messages".
func Count(n uint64, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return fmt.Sprintf("%d %ss", n, thing)
}
