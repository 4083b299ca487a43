package control

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/jims-mesh/jims/internal/api/stompd"
	"github.com/jims-mesh/jims/internal/base/units"
	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/mesh"
	"github.com/jims-mesh/jims/internal/mesh/outbox"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
)

const (
	defaultListed   = 100
	maxListed       = 10000
	maxBrowsedBytes = 4 << 20
	maxWait         = 10 * time.Minute
)

// messaging is the routes about messages, queues and subscriptions.
type messaging struct {
	core   *mesh.Core
	broker *broker.Broker
}

func limitOf(r *http.Request) (int, error) {
	limit, err := strconv.Atoi(cmp.Or(r.FormValue("limit"), strconv.Itoa(defaultListed)))
	if err != nil || limit < 0 || limit > maxListed {
		return 0, refusal.New(refusal.Invalid, "the number to list must be from 0 to %d", maxListed)
	}
	return limit, nil
}

func idOf(r *http.Request) (message.ID, error) {
	id, err := message.ParseID(strings.TrimSpace(r.PathValue("id")))
	if err != nil {
		return id, refusal.New(refusal.Invalid, "%v", err)
	}
	return id, nil
}

func describe(sent outbox.Sent) controlapi.Sent {
	destination := broker.Destination{Queue: sent.Route.Kind == message.KindQueue, Name: sent.Route.Name}
	if destination.Queue {
		destination.Node = cmp.Or(sent.NodeName, sent.Route.Node.String())
	}
	return controlapi.Sent{
		MessageID:   sent.ID.String(),
		Destination: destination.String(),
		State:       controlapi.State(sent.State),
		Size:        sent.Size,
		Age:         controlapi.SecondsOf(sent.Age),
		Remaining:   controlapi.SecondsOf(sent.Remaining),
		Carriers:    sent.Carriers,
	}
}

func (m messaging) outbox(r *http.Request) (controlapi.Outbox, error) {
	limit, err := limitOf(r)
	pending, sent := m.core.Outbox(limit)
	outbox := controlapi.Outbox{Pending: pending, Messages: []controlapi.Sent{}}
	for _, s := range sent {
		outbox.Messages = append(outbox.Messages, describe(s))
	}
	return outbox, err
}

func (m messaging) sent(r *http.Request) (controlapi.Sent, error) {
	id, err := idOf(r)
	if err != nil {
		return controlapi.Sent{}, err
	}
	wait, err := units.ParseDuration(cmp.Or(r.FormValue("wait"), "0"))
	if err != nil {
		return controlapi.Sent{}, refusal.New(refusal.Invalid, "wait: %v", err)
	}
	ctx, cancel := context.WithTimeout(r.Context(), min(wait, maxWait))
	defer cancel()
	sent, err := m.core.AwaitSent(ctx, id)
	if errors.Is(err, context.DeadlineExceeded) {
		err = nil
	}
	return describe(sent), err
}

func (m messaging) cancel(r *http.Request) (controlapi.Sent, error) {
	id, err := idOf(r)
	if err == nil {
		_, err = m.core.Cancel(r.Context(), id)
	}
	if err != nil {
		return controlapi.Sent{}, err
	}
	sent, err := m.core.Sent(id)
	return describe(sent), err
}

func (m messaging) browse(r *http.Request) ([]controlapi.Message, error) {
	limit, err := limitOf(r)
	if err != nil {
		return nil, err
	}
	deliveries, err := m.broker.Browse(r.FormValue("destination"), r.FormValue("selector"))
	messages := []controlapi.Message{}
	if err != nil || limit == 0 {
		return messages, err
	}
	size := 0
	for d := range deliveries {
		browsed, err := messageOf(d)
		if err != nil {
			return nil, err
		}
		for name, value := range browsed.Headers {
			size += len(name) + len(value)
		}
		size += len(browsed.Body)
		messages = append(messages, browsed)
		if len(messages) == limit || size >= maxBrowsedBytes {
			break
		}
	}
	return messages, nil
}

// messageOf reads the start of a delivery's body, and closes it.
func messageOf(d *broker.Delivery) (controlapi.Message, error) {
	body, err := io.ReadAll(io.LimitReader(d.Body, controlapi.MaxBrowsedBody))
	m := controlapi.Message{Headers: map[string]string{}, Size: d.Size, Body: body}
	for _, h := range stompd.MessageFrame(d).Headers {
		m.Headers[h.Name] = h.Value
	}
	return m, errors.Join(err, d.Body.Close())
}

func backlogsOf(backlogs []broker.Backlog) []controlapi.Backlog {
	described := []controlapi.Backlog{}
	for _, b := range backlogs {
		described = append(described, controlapi.Backlog{
			Destination: b.Destination,
			ClientID:    b.ClientID,
			Name:        b.Name,
			Selector:    b.Selector,
			Waiting:     b.Messages,
			Consumers:   b.Consumers,
		})
	}
	return described
}

func (m messaging) queues(*http.Request) ([]controlapi.Backlog, error) {
	queues, _ := m.broker.Backlogs()
	return backlogsOf(queues), nil
}

func (m messaging) subscriptions(*http.Request) ([]controlapi.Backlog, error) {
	_, durables := m.broker.Backlogs()
	return backlogsOf(durables), nil
}

func (m messaging) unsubscribe(r *http.Request) (struct{}, error) {
	return struct{}{}, m.broker.Unsubscribe(r.Context(), r.FormValue("client_id"), r.FormValue("name"))
}
