package stompd

import (
	"context"
	"iter"
	"math"
	"strconv"

	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

var durableNameHeaders = []string{
	stomp.DurableName,
	"activemq.subscriptionName",
	"activemq.subcriptionName",
	"durable-subscriber-name",
}

// subscription is one SUBSCRIBE, and the goroutine that writes its messages.
type subscription struct {
	id, number   string
	durable      string
	destination  string // as the client wrote it
	acknowledged bool   // by the client, not automatically
	consumer     *broker.Consumer
	browsed      iter.Seq[*broker.Delivery] // in place of a consumer
	cancel       context.CancelFunc
	done         chan struct{}
}

// halt returns once no more of the subscription's messages will be written.
func (s *subscription) halt() {
	s.cancel()
	<-s.done
}

func (a *applier) subscribe(ctx context.Context, s step) {
	sub, err := a.open(ctx, s.Frame)
	a.answer(s, err)
	if err != nil {
		return
	}
	a.flush() // the receipt goes ahead of the first message
	a.numbered++
	sub.number = strconv.Itoa(a.numbered)
	sub.done = make(chan struct{})
	a.subscriptions[sub.id] = sub
	a.byNumber[sub.number] = sub
	var pumping context.Context
	pumping, sub.cancel = context.WithCancel(a.life)
	go func() {
		defer close(sub.done)
		if sub.consumer != nil {
			a.pump(pumping, sub)
		} else {
			a.browse(pumping, sub)
		}
	}()
}

// subscriptionID allows for 1.0, in which the destination may stand in for the ID.
func (c *connection) subscriptionID(h *headers) string {
	if c.version == stomp.V10 && h.Get("id") == "" {
		return h.required("destination")
	}
	return h.identifier("id")
}

func (a *applier) open(ctx context.Context, f stomp.Frame) (sub *subscription, err error) {
	h := headers{Frame: f}
	destination := h.required("destination")
	mode := h.word("auto", []string{"auto", "client", "client-individual"}, "ack")
	sub = &subscription{
		id:           a.subscriptionID(&h),
		destination:  destination,
		durable:      f.Get(durableNameHeaders...),
		acknowledged: mode != "auto",
	}
	start := "new"
	if sub.durable != "" || h.boolean(false, "activemq.retroactive") {
		start = "all"
	}
	wanted := broker.Subscription{
		Destination:   a.resolveTemporary(destination),
		Selector:      f.Get(stomp.Selector),
		Durable:       sub.durable,
		NoLocal:       h.boolean(false, stomp.NoLocal, "activemq.noLocal"),
		FromStart:     h.word(start, []string{"all", "new"}, stomp.Start) == "all",
		Cumulative:    mode == "client",
		Prefetch:      int(h.number(0, broker.MaxPrefetch, stomp.Prefetch, "activemq.prefetchSize")),
		PrefetchBytes: h.number(0, math.MaxInt64, stomp.PrefetchBytes),
	}
	browsing := h.boolean(false, stomp.Browser)
	switch {
	case h.fault != nil:
		err = h.fault
	case a.subscriptions[sub.id] != nil:
		err = invalid("this connection already has a subscription with the id %q", sub.id)
	case len(a.subscriptions) == maxSubscriptions:
		err = refusal.New(refusal.Limit, "a connection may have %d subscriptions; use wildcards", maxSubscriptions)
	case browsing:
		sub.browsed, err = a.server.broker.Browse(wanted.Destination, wanted.Selector)
	default:
		sub.consumer, err = a.client.Subscribe(ctx, wanted)
	}
	return sub, err
}

// unsubscribe ends a subscription and, when the frame names a durable one, removes that for good.
func (a *applier) unsubscribe(ctx context.Context, s step) error {
	h := headers{Frame: s.Frame}
	unread := h.boolean(false, stomp.Unread)
	if h.fault != nil {
		return h.fault
	}
	id := a.subscriptionID(&h)
	durable := s.Get(durableNameHeaders...)
	found := false
	for _, sub := range a.subscriptions {
		sameDurable := durable != "" && sub.durable == durable
		if sub.id != id && !sameDurable {
			continue
		}
		found = true
		delete(a.subscriptions, sub.id)
		delete(a.byNumber, sub.number)
		sub.halt()
		switch {
		case sub.consumer == nil:
		case unread:
			sub.consumer.CloseUnread()
		default:
			sub.consumer.Close()
		}
	}
	switch {
	case durable != "":
		return a.server.broker.Unsubscribe(ctx, a.clientID, durable)
	case h.fault != nil:
		return h.fault
	case !found:
		return refusal.New(refusal.NotFound, "this connection has no subscription with the id %q", id)
	}
	return nil
}
