package stomp

import "slices"

// The headers with a meaning in JIMS beyond STOMP's own. docs/stomp.md describes each.
const (
	Persistent    = "persistent"
	Priority      = "priority"
	TTL           = "ttl"
	Expires       = "expires"
	CorrelationID = "correlation-id"
	ReplyTo       = "reply-to"
	Type          = "type"
	ContentType   = "content-type"
	PropertyTypes = "property-types"
	DedupID       = "dedup-id"

	MessageID           = "message-id"
	MessageIDs          = "message-ids"
	Origin              = "origin"
	OriginID            = "origin-id"
	Timestamp           = "timestamp"
	Redelivered         = "redelivered"
	DeliveryCount       = "delivery-count"
	OriginalDestination = "original-destination"
	// DeadLetterReason is written only on dead letters, so that elsewhere it can still be a sender's property.
	DeadLetterReason = "dead-letter-reason"

	ClientID       = "client-id"
	ConnectionID   = "connection-id"
	Refusals       = "refusals"
	DurableName    = "durable-subscription-name"
	Selector       = "selector"
	NoLocal        = "no-local"
	Start          = "start"
	Prefetch       = "prefetch-count"
	PrefetchBytes  = "prefetch-bytes"
	Keep           = "keep"
	Requeue        = "requeue"
	Browser        = "browser"
	Unread         = "unread"
	SessionTimeout = "session-timeout"
	ErrorCode      = "error-code"
)

var framingHeaders = []string{
	"destination", "content-length", "receipt", "transaction", "subscription", "ack",
	Persistent, Priority, TTL, Expires, DedupID, MessageID, Origin, OriginID,
	Timestamp, Redelivered, DeliveryCount, OriginalDestination,
}

// IsFraming reports whether a header of SEND or MESSAGE is for the daemon to read or write. The others travel
// with the message as its sender gave them.
func IsFraming(name string) bool { return slices.Contains(framingHeaders, name) }
