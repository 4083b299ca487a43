package sessions

import (
	"errors"
	"iter"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/topic"
)

// WholeOnly leaves out of some topic entries each session that is not whole on a pattern's topics, so that a late
// subscriber is not shown a part. One that becomes whole later is given to it then. It reads a member of each session
// whose header it is not given.
func WholeOnly(
	store *buffer.Store, entries []*buffer.Entry, pattern string, headers iter.Seq[*message.Header],
) ([]*buffer.Entry, error) {
	whole := map[*buffer.Entry]bool{}
	for header := range headers {
		noteWhole(store, whole, header, pattern)
	}
	var kept []*buffer.Entry
	for _, e := range entries {
		if _, known := whole[e]; !known && e.Is(buffer.InSession) {
			m, err := store.Read(e)
			if errors.Is(err, buffer.ErrUnreadable) {
				return nil, err
			}
			if err == nil {
				noteWhole(store, whole, &m.Header, pattern)
			}
		}
		if whole[e] || !e.Is(buffer.InSession) {
			kept = append(kept, e)
		}
	}
	return kept, nil
}

// noteWhole records, for the held members of a message's session on a pattern's topics, whether all of them are here.
func noteWhole(store *buffer.Store, whole map[*buffer.Entry]bool, m *message.Header, pattern string) {
	now := store.Now()
	complete := true
	var members []*buffer.Entry
	for _, p := range m.Session.Parts {
		isQueue := len(p.Node) > 0
		if isQueue || !topic.Match(pattern, p.Name) {
			continue
		}
		stream := store.Stream(m.PartRoute(p).Stream())
		for i := range p.Count {
			member := stream.Get(p.First + i)
			complete = complete && member != nil && member.Is(buffer.Delivered) && now < member.Deadline
			members = append(members, member)
		}
	}
	for _, member := range members {
		whole[member] = complete
	}
}
