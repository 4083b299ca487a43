package gateway

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// The headers that a gateway adds on the way out. Their names suit a JMS selector.
const (
	idHeader          = "jimsId"
	originHeader      = "jimsOrigin"
	resentHeader      = "jimsResent"
	networkHeader     = "jimsNetwork"
	destinationHeader = "jimsDestination"
	// escapePrefix goes before the name of a property that the provider would take for an instruction.
	escapePrefix = "jims_"
)

// The headers that a gateway adds on the way in.
const (
	providerIDHeader = "provider-message-id"
	// A message that is dead-lettered on its way in has these.
	providerDestinationHeader = "provider-destination"
	reasonHeader              = "refusal"
)

const defaultPriority = 4

// translator turns the mesh's messages into a provider's, and back. It does no I/O of its own.
type translator struct {
	settings config.Gateway
	node     identity.ID
	keys     []identity.NetworkKey
}

var (
	// legHeaders describe one leg of a message's journey, and not the message.
	legHeaders = []string{
		idHeader, originHeader, resentHeader, networkHeader, destinationHeader,
		"expiration", "amqp-message-id", "amq-msg-type", "transformation",
	}
	// A provider acts on these headers of SEND, and on those with these prefixes.
	steeringHeaders  = []string{"durable", "auto-delete", "exclusive", "user-id", "CC", "BCC", "scheduledJobId"}
	steeringPrefixes = []string{"x-", "AMQ_", "_AMQ_", "JMS", "activemq.", escapePrefix}
)

// describesLeg reports whether a header is about one leg of a message's journey, and so is not passed on.
func describesLeg(name string) bool {
	return stomp.IsFraming(name) || slices.Contains(legHeaders, name)
}

// steers reports whether a provider would act on a header of SEND.
func steers(name string) bool {
	if describesLeg(name) || slices.Contains(steeringHeaders, name) {
		return true
	}
	return slices.ContainsFunc(steeringPrefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

func property(properties []message.Property, name string) string {
	for _, p := range properties {
		if p.Name == name {
			return p.Value
		}
	}
	return ""
}

// sendFrame returns the head of a delivery's SEND. now is the provider's time.
func (t *translator) sendFrame(r *route, d *broker.Delivery, text bool, now time.Time) (f stomp.Frame, err error) {
	var destination string
	if r.replies {
		destination, err = t.redeem(d.Destination, outward)
	} else {
		destination, err = rename(d.Destination, r.Local, r.RemoteName())
	}
	if err != nil {
		return f, err
	}
	id := d.ID.String()
	remaining := max(d.Remaining.Milliseconds(), 1)
	f = stomp.NewFrame(stomp.Send,
		"destination", destination,
		stomp.Priority, strconv.Itoa(int(d.Priority)),
		idHeader, id,
		originHeader, cmp.Or(d.OriginName, d.Origin.String()),
		networkHeader, t.keys[0].String(),
		destinationHeader, destination)
	// RabbitMQ takes persistent:false to mean that the queue is not durable, and refuses it for one that is.
	if d.Persistent || t.settings.Provider != config.RabbitMQ {
		f.Add(stomp.Persistent, strconv.FormatBool(d.Persistent))
	}
	if t.settings.Provider == config.RabbitMQ {
		f.Add("expiration", strconv.FormatInt(remaining, 10))
		f.Add("amqp-message-id", id)
	} else {
		f.Add(stomp.Expires, strconv.FormatInt(now.UnixMilli()+remaining, 10))
	}
	if t.settings.DuplicateHeader != "" {
		f.Add(t.settings.DuplicateHeader, id)
	}
	if !text {
		f.Add("content-length", strconv.FormatInt(d.Size, 10))
	}
	for _, p := range d.Properties {
		switch {
		case p.Name == "":
		case p.Name == stomp.ReplyTo:
			if err := t.addReplyTo(&f, p.Value); err != nil {
				return f, err
			}
			if property(d.Properties, stomp.CorrelationID) == "" {
				f.Add(stomp.CorrelationID, id) // the responder would answer with an ID that the asker has never seen
			}
		case steers(p.Name) || p.Name == t.settings.DuplicateHeader:
			f.Add(escapePrefix+p.Name, p.Value)
		default:
			f.Add(p.Name, p.Value)
		}
	}
	return f, nil
}

func (t *translator) addReplyTo(f *stomp.Frame, replyTo string) error {
	if strings.HasPrefix(replyTo, "/queue/") && !strings.Contains(replyTo, "@") {
		replyTo += "@" + t.node.String()
	}
	address := t.remoteReplies() + "." + t.replyToken(replyTo, inward)
	if len(address) > topic.MaxName {
		return fmt.Errorf("its reply-to takes %d bytes on the broker, where %d is the most; use a shorter name",
			len(address), topic.MaxName)
	}
	f.Add(stomp.ReplyTo, address)
	return nil
}

// mayBeText reports whether a message goes to ActiveMQ as a TextMessage, provided that its body isText.
func (t *translator) mayBeText(d *broker.Delivery) bool {
	kind, parameters, _ := strings.Cut(strings.ToLower(property(d.Properties, stomp.ContentType)), ";")
	otherCharset := strings.Contains(parameters, "charset") && !strings.Contains(parameters, "utf-8")
	if t.settings.Provider != config.ActiveMQ || otherCharset {
		return false
	}
	kind = strings.TrimSpace(kind)
	return kind == "" ||
		strings.HasPrefix(kind, "text/") ||
		strings.HasSuffix(kind, "json") ||
		strings.HasSuffix(kind, "xml")
}

// isJavaText reports whether a SEND or a MESSAGE is ActiveMQ's TextMessage.
func (t *translator) isJavaText(f stomp.Frame) bool {
	_, counted := f.Lookup("content-length")
	return !counted && t.settings.Provider == config.ActiveMQ
}

// isText reports whether a body is UTF-8 that can travel without a content-length.
func isText(body io.Reader) bool {
	runes := bufio.NewReaderSize(body, textBuffer)
	for {
		r, size, err := runes.ReadRune()
		malformed := r == utf8.RuneError && size == 1
		if err != nil || r == 0 || malformed {
			return errors.Is(err, io.EOF)
		}
	}
}

// arrival is a provider's message in the mesh's terms.
type arrival struct {
	broker.Outgoing
	id   string // empty if the provider has none that lasts
	drop bool
	// fault is why it cannot go where it should.
	fault error
}

// arrivalOf reads the head of a MESSAGE. now is the provider's time.
func (t *translator) arrivalOf(r *route, f stomp.Frame, now time.Time) (a arrival) {
	remote := f.Get("destination")
	if t.settings.Provider == config.RabbitMQ {
		if plain, err := url.PathUnescape(remote); err == nil {
			remote = plain
		}
	}
	if r.replies {
		a.Destination, a.fault = t.redeem(remote, inward)
	} else {
		a.Destination, a.fault = rename(remote, r.RemoteName(), r.Local)
	}
	a.Persistent = f.Get(stomp.Persistent) == "true"
	a.Priority = defaultPriority
	if priority, err := strconv.ParseUint(f.Get(stomp.Priority), 10, 8); err == nil {
		a.Priority = uint8(min(priority, message.MaxPriority))
	}
	// A program that copies a message's headers to another destination has made a new message.
	exported := f.Get(destinationHeader) == remote
	switch {
	case exported:
		a.id = f.Get(idHeader)
	case t.settings.Provider == config.RabbitMQ: // its message-id is new at each delivery
		a.id = f.Get(stomp.DedupID, "amqp-message-id")
	default:
		a.id = f.Get(stomp.DedupID, stomp.MessageID)
	}
	var expired bool
	a.TTL, expired = t.lifetime(f, now)
	a.Properties = t.properties(f, &a)
	// What the mesh put on a topic must not come back. What it put on a queue may, since nobody else would now get it.
	echo := exported && t.isOurNetwork(f.Get(networkHeader)) && r.RemoteIsTopic()
	// A non-persistent message comes in at most once, and without an ID there is no telling whether it already has.
	mayBeRepeat := !a.Persistent && a.id == "" && f.Get(stomp.Redelivered) == "true"
	a.drop = expired || echo || mayBeRepeat || t.filtersOut(r, a.Outgoing)
	return a
}

func (t *translator) isOurNetwork(network string) bool {
	return slices.ContainsFunc(t.keys, func(key identity.NetworkKey) bool { return key.String() == network })
}

// filtersOut applies a route's selector for RabbitMQ, which has no selectors of its own.
func (t *translator) filtersOut(r *route, m broker.Outgoing) bool {
	return t.settings.Provider == config.RabbitMQ && !broker.Select(r.filter, m)
}

// lifetime is zero for a message that never expires.
func (t *translator) lifetime(f stomp.Frame, now time.Time) (remaining time.Duration, expired bool) {
	most := message.MaxTTL.Milliseconds()
	if t.settings.Provider == config.RabbitMQ {
		// RabbitMQ does not say how long a message has waited, but it delivers none that has expired.
		if ttl, err := strconv.ParseInt(f.Get("expiration"), 10, 64); err == nil && ttl > 0 {
			remaining = time.Duration(min(ttl, most)) * time.Millisecond
		}
		if sent, err := strconv.ParseUint(f.Get(stomp.Timestamp), 10, 32); err == nil {
			waited := now.Sub(time.Unix(int64(sent), 0))
			if waited > 0 && waited < remaining {
				remaining -= waited
			}
		}
		return remaining, false
	}
	expires, err := strconv.ParseInt(f.Get(stomp.Expires), 10, 64)
	if err != nil || expires <= 0 {
		return 0, false
	}
	return time.Duration(min(expires-now.UnixMilli(), most)) * time.Millisecond, expires <= now.UnixMilli()
}

func (t *translator) properties(f stomp.Frame, a *arrival) (properties []message.Property) {
	added := map[string]bool{}
	add := func(name, value string) {
		if !added[name] {
			added[name] = true
			properties = append(properties, message.Property{Name: name, Value: value})
		}
	}
	if a.id != "" {
		add(providerIDHeader, a.id)
	}
	for _, h := range f.Headers {
		name, escaped := strings.CutPrefix(h.Name, escapePrefix)
		switch {
		case escaped && steers(name):
			add(name, h.Value)
		case h.Name == stomp.ReplyTo:
			add(h.Name, t.localReplies()+"."+t.replyToken(h.Value, outward))
		case !describesLeg(h.Name):
			add(h.Name, h.Value)
		}
	}
	if added[stomp.ReplyTo] && a.id != "" {
		add(stomp.CorrelationID, a.id) // as on the way out
	}
	if t.isJavaText(f) {
		add(stomp.ContentType, "text/plain; charset=utf-8")
	} else if t.settings.Provider == config.ActiveMQ {
		add(stomp.ContentType, "application/octet-stream")
	}
	return properties
}

// deadLetter redirects an arrival to the dead-letter queue.
func (a *arrival) deadLetter(remote string, why error) {
	a.Destination = "/queue/" + broker.DeadLetterQueue
	a.Properties = slices.Insert(a.Properties, 0,
		message.Property{Name: providerDestinationHeader, Value: remote},
		message.Property{Name: reasonHeader, Value: why.Error()})
}
