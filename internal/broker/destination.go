package broker

import (
	"fmt"
	"strings"

	"github.com/jims-mesh/jims/internal/message/topic"
)

// Destination is a topic, a topic pattern or a queue.
type Destination struct {
	Queue bool
	Name  string
	// Node names where a queue is; empty means here.
	Node string
}

// ParseDestination reads /topic/NAME, /queue/NAME or /queue/NAME@NODE. A topic's name may have wildcards.
func ParseDestination(text string) (d Destination, err error) {
	if name, ok := strings.CutPrefix(text, "/topic/"); ok {
		d.Name = name
		err = topic.CheckPattern(name)
	} else if name, ok := strings.CutPrefix(text, "/queue/"); ok {
		var remote bool
		d.Queue = true
		d.Name, d.Node, remote = strings.Cut(name, "@")
		if remote && d.Node == "" {
			return d, fmt.Errorf("%w: %.300q has nothing after the @; add a node's name or ID", ErrInvalid, text)
		}
		err = topic.CheckName(d.Name)
	} else {
		return d, fmt.Errorf("%w: %.300q is not a destination; write /topic/NAME, /queue/NAME or /queue/NAME@NODE",
			ErrInvalid, text)
	}
	if err != nil {
		return d, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return d, nil
}

func (d Destination) String() string {
	switch {
	case !d.Queue:
		return "/topic/" + d.Name
	case d.Node == "":
		return "/queue/" + d.Name
	}
	return "/queue/" + d.Name + "@" + d.Node
}
