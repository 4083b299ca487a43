package directory

import (
	"bytes"
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// The limits of an announcement.
const (
	MaxInterests = 4096
	MaxDisowned  = 64
	maxNodeName  = 63
)

// Listing is what a node has announced.
type Listing struct {
	Version   uint64
	Name      string
	Interests topic.Interests
	// Filter is the interests as the node's beacons have them.
	Filter topic.Filter
	// ReadsPages and ReadsSheets are set if it understands those forms of receipt.
	ReadsPages, ReadsSheets bool
	// Disowned are the epochs whose receipts for topic messages no longer count.
	Disowned []identity.Epoch
	// Source is the announcement in the buffer.
	Source *buffer.Entry
}

// Parse reads an announcement. It returns nil for one that is malformed.
func Parse(e *buffer.Entry, m *message.Message) *Listing {
	var body message.Announcement
	_, err := body.UnmarshalMsg(m.Body)
	if err != nil || len(body.Name) > maxNodeName || len(body.Interests) > MaxInterests {
		return nil
	}
	malformed := func(pattern string) bool { return topic.CheckPattern(pattern) != nil }
	interests := topic.NewInterests(slices.DeleteFunc(body.Interests, malformed))
	listing := &Listing{
		Version:     body.Version,
		Name:        body.Name,
		Interests:   interests,
		Filter:      interests.Filter(),
		ReadsPages:  body.ReadsPages,
		ReadsSheets: body.ReadsSheets,
		Source:      e,
	}
	for _, epoch := range body.Disowned[:min(len(body.Disowned), MaxDisowned)] {
		listing.Disowned = append(listing.Disowned, identity.Epoch(epoch))
	}
	return listing
}

// outranks settles equal versions, which clones can make, in the same way on every node.
func (l *Listing) outranks(other *Listing) bool {
	if l.Version != other.Version {
		return l.Version > other.Version
	}
	return bytes.Compare(l.Source.Stream.ID[:], other.Source.Stream.ID[:]) > 0
}
