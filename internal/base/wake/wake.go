// Package wake rouses a goroutine that waits on a channel with room for one signal.
package wake

// Up signals without blocking. Signals that come before the goroutine looks count as one.
func Up(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}
