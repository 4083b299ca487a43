package uplink

import (
	"slices"
	"time"

	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/message"
)

const (
	cardLifetime = 2 * time.Hour
	// cardGap spaces cards, each of which every rendezvous hears.
	cardGap = 500 * time.Millisecond
)

// ownCard is the card that this node last published.
type ownCard struct {
	card
	interests     []string
	advertisement *document.Element
	published     time.Time
}

// advertise publishes a new card if the last is out of date.
func (c *courier) advertise(now time.Time) {
	own := &c.own
	moved := own.Via != string(c.store)
	if !moved && now.Sub(own.published) < cardGap {
		return
	}
	interests, group := c.Core.Announced(), c.Core.Group(maxGroup)
	if !moved && slices.Equal(interests, own.interests) && slices.Equal(group, own.Group) && now.Sub(own.published) < cardLifetime/2 {
		return
	}
	own.card = card{
		Version: cardVersion, Serial: own.Serial + 1, Node: c.Core.ID(), Name: c.Core.Name(), Store: c.Settings.Serves(),
		Via: string(c.store), Topics: topic.NewInterests(interests).Filter(), Group: group,
	}
	own.interests, own.advertisement, own.published = interests, c.keys.seal(c.peer.ID(), &own.card, interests), now
	if err := c.peer.Discovery.Publish(own.advertisement, cardLifetime); err != nil {
		c.Log.Warn("the node cannot be advertised on the overlay", "error", err)
	}
	// If this is lost, discovery finds the card a little later.
	_ = c.peer.Pipes.To(arrivalsPipe(), "").Send(message.Message{message.XML(namespace, replyElement, own.advertisement)})
}

func (c *courier) sendCard(to id.ID, name string) {
	c.advertise(time.Now())
	c.send(to, message.XML(namespace, name, c.own.advertisement))
}
