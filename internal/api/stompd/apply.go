package stompd

import (
	"cmp"
	"context"
	"strings"

	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// applier carries out one connection's frames in order. Sends and acknowledgements gather into a batch, and any
// other frame first waits for that to be on disk.
type applier struct {
	*connection
	batch    broker.Batch
	batched  []step
	replies  []stomp.Frame
	farewell *stomp.Frame
}

// applyFrames returns the connection's last frame.
func (c *connection) applyFrames(ctx context.Context, ahead *readAhead) stomp.Frame {
	a := applier{connection: c}
	for a.farewell == nil {
		for _, s := range ahead.take() {
			a.apply(ctx, s)
		}
		a.settle(ctx)
		a.flush()
	}
	return *a.farewell
}

func (a *applier) apply(ctx context.Context, s step) {
	batchable := s.Command == stomp.Send || s.Command == stomp.Ack || s.Command == stomp.Nack
	transacted := s.Get("transaction") != ""
	if batchable && !transacted && a.farewell == nil && s.refused == nil {
		s.refused = a.add(&a.batch, s)
		if s.refused == nil {
			a.batched = append(a.batched, s)
			return
		}
	}
	a.settle(ctx)
	if a.farewell != nil {
		discard([]step{s})
		return
	}
	switch {
	case s.farewell != nil:
		a.farewell = s.farewell
	case batchable && transacted:
		a.addToTransaction(s)
	case s.refused != nil:
		a.answer(s, s.refused)
	case s.Command == stomp.Subscribe:
		a.subscribe(ctx, s)
	case s.Command == stomp.Unsubscribe:
		a.answer(s, a.unsubscribe(ctx, s))
	case s.Command == stomp.Begin:
		a.answer(s, a.begin(s))
	case s.Command == stomp.Commit:
		ids, err := a.commit(ctx, s)
		a.answer(s, err, stomp.MessageIDs, strings.Join(ids, ","))
	case s.Command == stomp.Abort:
		a.answer(s, a.abort(ctx, s))
	case s.Command == stomp.Disconnect:
		a.farewell = new(stomp.Frame)
		if receipt, asked := s.Lookup("receipt"); asked {
			*a.farewell = receiptFrame(receipt)
		}
	default:
		a.answer(s, invalid("%.40s is not a command that a connected client can send", s.Command))
	}
}

// add puts a SEND, ACK or NACK in a batch.
func (a *applier) add(batch *broker.Batch, s step) error {
	if s.Command == stomp.Send {
		if s.send != nil {
			batch.Sends = append(batch.Sends, s.send)
		}
		return nil
	}
	h := headers{Frame: s.Frame}
	keep := h.boolean(false, stomp.Keep)
	requeue := h.boolean(true, stomp.Requeue)
	ack, err := a.ackOf(s)
	if s.Command == stomp.Nack {
		keep = false
		ack.Verdict = broker.Retry
		if !requeue {
			ack.Verdict = broker.Reject
		}
	}
	err = cmp.Or(h.fault, err)
	switch {
	case err != nil || ack.Consumer == nil:
	case keep:
		ack.Consumer.Keep(ack.ID)
	case batch.Transaction:
		ack.Consumer.Keep(ack.ID) // or a transaction could never hold more than the prefetch
		fallthrough
	default:
		batch.Acks = append(batch.Acks, ack)
	}
	return err
}

// ackOf finds what an ACK or NACK names: by a MESSAGE's ack header (1.2), by subscription and message-id (1.1), or by
// message-id alone (1.0). There is no consumer if the message needs no acknowledgement.
func (a *applier) ackOf(s step) (ack broker.Ack, err error) {
	text, number, numbered := strings.Cut(s.Get("id", stomp.MessageID), ".")
	if ack.ID, err = message.ParseID(text); err != nil {
		return ack, invalid("%s needs an id header with the value of the MESSAGE's ack header", s.Command)
	}
	var from *subscription
	name, named := s.Lookup("subscription")
	switch {
	case numbered:
		from = a.byNumber[number]
	case named:
		from = a.subscriptions[name]
	default:
		for _, candidate := range a.subscriptions {
			if candidate.acknowledged && candidate.consumer != nil && candidate.consumer.Holds(ack.ID) {
				ack.Consumer = candidate.consumer
			}
		}
		return ack, nil
	}
	if from == nil {
		return ack, refusal.New(refusal.NotFound,
			"%s names a subscription that this connection does not have; acknowledge before UNSUBSCRIBE", s.Command)
	}
	if from.acknowledged {
		ack.Consumer = from.consumer
	}
	return ack, nil
}

// settle applies the batch and answers its frames.
func (a *applier) settle(ctx context.Context) {
	var stored int
	var err error
	if len(a.batch.Sends)+len(a.batch.Acks) > 0 {
		stored, err = a.client.Apply(ctx, a.batch)
	}
	for _, s := range a.batched {
		switch {
		case s.send == nil:
			a.answer(s, ctx.Err())
		case stored > 0:
			stored--
			a.answer(s, nil, stomp.MessageID, s.send.ID.String())
		default:
			a.answer(s, err)
		}
	}
	a.batch = broker.Batch{}
	a.batched = nil
}

// answer queues a frame's receipt, or its refusal.
func (a *applier) answer(s step, err error, headers ...string) {
	receipt, asked := s.Lookup("receipt")
	switch {
	case a.farewell != nil:
	case err != nil && asked && a.stayOpen:
		refused := errorFrame(receipt, err)
		refused.Command = stomp.Receipt
		a.replies = append(a.replies, refused)
	case err != nil:
		a.farewell = new(errorFrame(receipt, err))
	case asked:
		a.replies = append(a.replies, receiptFrame(receipt, headers...))
	}
}

func receiptFrame(id string, headers ...string) stomp.Frame {
	f := stomp.NewFrame(stomp.Receipt, headers...)
	f.Headers = append([]stomp.Header{{Name: "receipt-id", Value: id}}, f.Headers...)
	return f
}

func (a *applier) flush() {
	a.write(a.replies...)
	a.replies = nil
}
