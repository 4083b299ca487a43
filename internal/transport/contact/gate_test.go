package contact

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestHandshakesAreLimitedAndReplaysUseNoneOfTheAllowance(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g gate
		for second := range 20 {
			admitted := 0
			for i := range 3 * handshakesPerSecond {
				ephemeral := [32]byte{byte(second), byte(i), byte(i >> 8)}
				if g.admit(ephemeral) {
					admitted++
				}
				if g.admit(ephemeral) {
					t.Fatal("a replay was admitted")
				}
			}
			remembered := len(g.seen[0]) + len(g.seen[1])
			if admitted != handshakesPerSecond || remembered > ephemeralsKept {
				t.Fatalf("%d admitted in a second, and %d remembered", admitted, remembered)
			}
			time.Sleep(time.Second)
		}
	})
}
