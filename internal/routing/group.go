package routing

// Acquainted is a policy that knows which nodes belong to this node's ad-hoc group, beyond those in range.
type Acquainted interface {
	// Closeness reports whether there is a path to a node now, and how likely one is soon, with 0 for never.
	Closeness(node uint64) (connected bool, likelihood uint8)
}

func (a *adaptive) Closeness(node uint64) (connected bool, likelihood uint8) {
	_, connected = a.paths.routes[node]
	return connected, uint8(levelOf(a.utilities.of(node)))
}
