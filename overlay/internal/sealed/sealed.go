// Package sealed keeps other modules from implementing the overlay's interfaces, so that those can gain methods.
package sealed

// Interface is embedded in an interface that only this module implements.
type Interface interface{ sealed() }

// Mark is embedded in the implementation.
type Mark struct{}

func (Mark) sealed() {}
