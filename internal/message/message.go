package message

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// Version is the header version that this code writes and reads.
const Version = 1

// Limits of the format.
const (
	MaxBody         = 64 << 20
	MaxMeta         = 64 << 10
	maxHeader       = 24 << 10
	MaxPriority     = 9
	MaxTTL          = 3650 * 24 * time.Hour
	MaxSessionSize  = 1000 // messages
	MaxSessionParts = 64   // destinations
	ChunkSize       = 64 << 10
	SourceSize      = 8

	maxSealedBody = MaxBody + (MaxBody/sealedChunkContent+1)*sealOverhead
	// MaxEnvelope bounds the four strings together.
	MaxEnvelope = maxHeader + maxProof + MaxMeta + sealOverhead + ChunkSize
)

// ErrVersion reports a header that only a newer release can read.
var ErrVersion = errors.New("unknown version")

// Message is an envelope with its header decoded.
type Message struct {
	Envelope
	Header
	ID ID
}

// Property is one header that a program gave a message.
type Property struct{ Name, Value string }

// IsControl reports whether the kind is the mesh's own. In such a stream each message replaces those before it.
func (k Kind) IsControl() bool { return k != KindTopic && k != KindQueue }

// IsReceipt reports whether the kind is one of the forms of receipt.
func (k Kind) IsReceipt() bool {
	return k == KindReceipt || k == KindPageReceipt || k == KindReceiptSheet
}

// Route returns what the message shares with its stream.
func (h *Header) Route() Route {
	route := Route{Kind: h.Kind, Origin: h.Origin, Epoch: identity.Epoch(h.Epoch), Name: h.Name}
	copy(route.Node[:], h.Node)
	return route
}

// Lifetime is the TTL as a duration.
func (h *Header) Lifetime() time.Duration { return time.Duration(h.TTL) * time.Millisecond }

// Chunked reports whether the body travels apart from the envelope.
func (h *Header) Chunked() bool { return h.Size > ChunkSize }

// Chunks counts the pieces of a chunked body.
func (h *Header) Chunks() int { return int((h.Size + ChunkSize - 1) / ChunkSize) }

// ChunkLen is the length of one piece.
func (h *Header) ChunkLen(index int) int { return min(ChunkSize, int(h.Size)-index*ChunkSize) }

// Urgency is the priority at which the message travels and queues.
func (h *Header) Urgency() uint8 {
	if h.Session != nil {
		return h.Session.Priority
	}
	return h.Priority
}

// PartRoute returns the route of one part of the message's session.
func (h *Header) PartRoute(part Part) Route {
	route := Route{Kind: KindTopic, Origin: h.Origin, Epoch: identity.Epoch(h.Epoch), Name: part.Name}
	if len(part.Node) > 0 {
		route.Kind, route.Node = KindQueue, identity.ID(part.Node)
	}
	return route
}

// SessionID names the message's session by the first member of its first part.
func (h *Header) SessionID() ID {
	first := h.Session.Parts[0]
	return ID{Stream: h.PartRoute(first).Stream(), Seq: first.First}
}

// Parse decodes an envelope's header and checks that the whole is well formed. It does not check the signature.
func Parse(envelope Envelope) (*Message, error) {
	m := &Message{Envelope: envelope}
	if len(m.RawHeader) > maxHeader || len(m.Meta) > MaxMeta+sealOverhead {
		return nil, errors.New("message header or properties too long")
	}
	if _, err := m.Header.UnmarshalMsg(m.RawHeader); err != nil {
		return nil, fmt.Errorf("message header: %w", err)
	}
	if err := m.check(); err != nil {
		return nil, fmt.Errorf("message header: %w", err)
	}
	bodyLen := int(m.Size)
	if m.Chunked() {
		bodyLen = m.Chunks() * hashSize
	}
	if len(m.Body) != bodyLen {
		return nil, fmt.Errorf("message body has %d bytes where its header says %d", len(m.Body), bodyLen)
	}
	m.ID = ID{m.Route().Stream(), m.Seq}
	return m, nil
}

func (h *Header) check() error {
	isQueue := h.Kind == KindQueue
	namesNode := len(h.Node) == len(identity.ID{})
	switch {
	case h.Version != Version:
		return fmt.Errorf("%w: %d, where this node reads %d", ErrVersion, h.Version, Version)
	case h.Seq == 0 || h.Priority > MaxPriority || h.TTL > uint64(MaxTTL.Milliseconds()) || h.Size > maxSealedBody:
		return errors.New("number, priority, TTL or size out of range")
	case isQueue != namesNode, !isQueue && len(h.Node)+len(h.SealingKey) > 0:
		return errors.New("only a queue message names a node, and it must")
	case h.Sealed() && (len(h.SealingKey) != sealingKeySize || len(h.Salt) != saltSize):
		return errors.New("malformed sealing key")
	case len(h.Source) != 0 && len(h.Source) != SourceSize, len(h.Previous) != 0 && len(h.Previous) != len(batchName{}):
		return errors.New("malformed source or previous batch")
	case h.Kind.IsControl():
		if h.Chunked() || h.Session != nil || len(h.Name) > topic.MaxName {
			return errors.New("oversized control message")
		}
		return nil
	case h.Session != nil:
		if err := h.checkSession(); err != nil {
			return err
		}
	}
	return topic.CheckName(h.Name)
}

func (h *Header) checkSession() error {
	session := h.Session
	maxTimeout := uint64(MaxTTL.Milliseconds())
	if len(session.Parts) > MaxSessionParts || session.Priority > MaxPriority || session.Timeout > maxTimeout {
		return errors.New("session out of range")
	}
	var total uint64
	member := false
	for i, part := range session.Parts {
		end := uint64(part.First) + uint64(part.Count)
		badNode := len(part.Node) != 0 && len(part.Node) != len(identity.ID{})
		if part.First == 0 || part.Count == 0 || end > 1<<32 || badNode {
			return errors.New("malformed session part")
		}
		if err := topic.CheckName(part.Name); err != nil {
			return err
		}
		sameDestination := func(other Part) bool {
			return other.Name == part.Name && slices.Equal(other.Node, part.Node)
		}
		if slices.ContainsFunc(session.Parts[:i], sameDestination) {
			return errors.New("a session names a destination twice")
		}
		total += uint64(part.Count)
		if h.PartRoute(part) == h.Route() && h.Seq >= part.First && uint64(h.Seq) < end {
			member = true
		}
	}
	if !member || total > MaxSessionSize {
		return errors.New("message is outside its session, or the session is too large")
	}
	return nil
}

// encodeProperties returns the meta string for properties.
func encodeProperties(properties []Property) []byte {
	if len(properties) == 0 {
		return nil
	}
	meta := Meta{Properties: make([]string, 0, 2*len(properties))}
	for _, property := range properties {
		meta.Properties = append(meta.Properties, property.Name, property.Value)
	}
	encoded, _ := meta.MarshalMsg(nil) // strings always encode
	return encoded
}

func decodeProperties(encoded []byte) ([]Property, error) {
	if len(encoded) == 0 {
		return nil, nil
	}
	var meta Meta
	if _, err := meta.UnmarshalMsg(encoded); err != nil {
		return nil, fmt.Errorf("message properties: %w", err)
	}
	properties := make([]Property, len(meta.Properties)/2)
	for i := range properties {
		properties[i] = Property{meta.Properties[2*i], meta.Properties[2*i+1]}
	}
	return properties, nil
}
