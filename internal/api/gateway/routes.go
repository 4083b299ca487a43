package gateway

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/selector"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// prefetch bounds what a provider sends on one subscription ahead of our acknowledgements.
const prefetch = "256"

// route is a mapping, or the way that replies take.
type route struct {
	config.Mapping
	filter  *selector.Selector
	replies bool
}

// routes returns the gateway's mappings by direction. Each list ends with the route of replies.
func (t *translator) routes() (out, in []route) {
	for _, m := range t.settings.Mappings {
		filter, _ := selector.Parse(m.Selector) // the configuration has checked it
		if m.Out() {
			out = append(out, route{Mapping: m, filter: filter})
		}
		if m.In() {
			in = append(in, route{Mapping: m, filter: filter})
		}
	}
	replies := route{Mapping: config.Mapping{Local: t.localReplies(), Remote: t.remoteReplies() + ".>"}, replies: true}
	return append(out, replies), append(in, replies)
}

func (t *translator) localReplies() string { return "/queue/" + broker.GatewayPrefix + t.settings.Name }

// remoteReplies is a queue where queues have wildcards, since a queue keeps a reply even before anyone subscribes.
func (t *translator) remoteReplies() string {
	if t.settings.Provider == config.ActiveMQ {
		return "/queue/jims.reply." + t.settings.ClientID
	}
	return "/topic/jims.reply." + t.settings.ClientID
}

// name is the same for as long as the route joins the same two destinations.
func (r *route) name() string {
	sum := sha256.Sum256([]byte(r.Local + "\x00" + r.RemoteName()))
	return hex.EncodeToString(sum[:6])
}

func (r *route) localSubscription() broker.Subscription {
	s := broker.Subscription{Destination: r.Local, Selector: r.Selector}
	if strings.HasPrefix(r.Local, "/topic/") {
		s.Durable = r.name()
	}
	return s
}

func (t *translator) remoteSubscription(r *route) stomp.Frame {
	destination := r.RemoteName()
	name := r.name()
	condition := r.Selector
	durable := []string{stomp.DurableName, name}
	window := stomp.Prefetch
	switch t.settings.Provider {
	case config.ActiveMQ:
		durable = []string{"activemq.subscriptionName", name}
		window = "activemq.prefetchSize"
		if r.Direction == "both" && !r.RemoteIsTopic() {
			// What the mesh put on the queue is for the provider's own consumers, and must not come back.
			condition = fmt.Sprintf("(%s IS NULL OR %[1]s <> '%s')", networkHeader, t.keys[0])
			if r.Selector != "" {
				condition += " AND (" + r.Selector + ")"
			}
		}
	case config.RabbitMQ:
		durable = []string{"durable", "true", "auto-delete", "false", "x-queue-name", t.settings.ClientID + "." + name}
		condition = "" // RabbitMQ has no selectors, so arrivalOf applies it
		destination = strings.Replace(destination, ">", "#", 1)
	}
	if !r.RemoteIsTopic() {
		durable = nil
	}
	headers := append(durable,
		"id", name,
		"destination", destination,
		"ack", "client-individual",
		window, prefetch,
		stomp.Selector, condition)
	f := stomp.NewFrame(stomp.Subscribe, headers...)
	if r.replies { // it is the last, so its receipt stands for all
		f.Add("receipt", name)
	}
	return f
}

// rename gives a destination that matches one pattern its name under the other.
func rename(destination, from, to string) (string, error) {
	fromStem, wildcards := config.SplitWildcards(from)
	toStem, _ := config.SplitWildcards(to)
	if wildcards == "" {
		return to, nil
	}
	rest, ok := strings.CutPrefix(destination, fromStem)
	switch {
	case destination+"." == fromStem && strings.HasSuffix(toStem, "."): // "a.>" covers "a"
		return strings.TrimSuffix(toStem, "."), nil
	case !ok:
		return "", fmt.Errorf("%.300s has no name under %s", destination, to)
	case strings.ContainsAny(rest, ",?/#%@"):
		// Brokers read these as lists, options, paths, wildcards and escapes, which would lead outside the mapping.
		return "", fmt.Errorf("%.300s has one of , ? / # %% @ in the part that a wildcard matches", destination)
	}
	return toStem + rest, nil
}

// A reply token is a reply-to destination written as one part of a name, so that a reply can carry it back across the
// gateway with nothing stored. It is signed, or anyone on either side could reach any destination on the other.
//
//	base64url(tag[8] 0 destination)  or  base64url(tag[8] 1 node[32] queue)
const tokenTagSize = 8

// The byte that says which of the two forms a token has.
const (
	tokenOfName      = 0
	tokenOfNodeQueue = 1
)

var errForgedToken = errors.New("it replies to an address that no gateway of this network made")

func tokenTag(key identity.NetworkKey, way direction, content []byte) []byte {
	mac := hmac.New(sha256.New, key.Derive("jims gateway reply"))
	mac.Write(append([]byte{byte(way)}, content...))
	return mac.Sum(nil)[:tokenTagSize]
}

// replyToken writes the destination of a reply that will travel the given way.
func (t *translator) replyToken(destination string, way direction) string {
	content := append([]byte{tokenOfName}, destination...)
	queue, node, _ := strings.Cut(destination, "@")
	id, err := identity.ParseID(node)
	if err == nil && id.String() == node && strings.HasPrefix(queue, "/queue/") {
		content = slices.Concat([]byte{tokenOfNodeQueue}, id[:], []byte(strings.TrimPrefix(queue, "/queue/")))
	}
	return base64.RawURLEncoding.EncodeToString(append(tokenTag(t.keys[0], way, content), content...))
}

// redeem returns the destination in the token that ends a name.
func (t *translator) redeem(name string, way direction) (string, error) {
	raw, err := base64.RawURLEncoding.DecodeString(name[strings.LastIndex(name, ".")+1:])
	if err != nil || len(raw) <= tokenTagSize {
		return "", errForgedToken
	}
	tag, content := raw[:tokenTagSize], raw[tokenTagSize:]
	signedWith := func(key identity.NetworkKey) bool { return hmac.Equal(tag, tokenTag(key, way, content)) }
	if !slices.ContainsFunc(t.keys, signedWith) {
		return "", errForgedToken
	}
	end := 1 + len(identity.ID{})
	if content[0] == tokenOfNodeQueue && len(content) >= end {
		return "/queue/" + string(content[end:]) + "@" + identity.ID(content[1:end]).String(), nil
	}
	return string(content[1:]), nil
}
