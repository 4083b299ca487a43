package controlapi

// GatewayState is how a gateway stands with its provider.
type GatewayState string

// The states.
const (
	GatewayConnecting GatewayState = "connecting"
	GatewayConnected  GatewayState = "connected"
	GatewayFull       GatewayState = "buffer-full" // connected, and waiting for room before it takes more
)

// Gateway is one bridge to a provider. The counts are since the node started.
type Gateway struct {
	Name    string       `json:"name"`
	State   GatewayState `json:"state"`
	Address string       `json:"address,omitempty"`
	// Backlog counts the messages that wait for the provider's receipt.
	Backlog int    `json:"backlog"`
	Sent    uint64 `json:"sent"`
	// Resent counts the sends that may have repeated an earlier one.
	Resent   uint64 `json:"resent"`
	Refused  uint64 `json:"refused"`
	Received uint64 `json:"received"`
	// Unidentified counts those received with no ID by which a repeat could be known.
	Unidentified uint64  `json:"unidentified"`
	Duplicates   uint64  `json:"duplicates"`
	LastError    string  `json:"last_error,omitempty"`
	LastErrorAge Seconds `json:"last_error_age_seconds,omitempty"`
}
