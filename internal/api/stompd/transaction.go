package stompd

import (
	"cmp"
	"context"
	"sync/atomic"

	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// transaction gathers frames until COMMIT.
type transaction struct {
	broker.Batch
	// spoilt is the first refusal of one of its frames, after which it can only fail.
	spoilt  error
	allAcks *atomic.Int64 // the server's count, which includes this one's
}

func (t *transaction) discard() {
	for _, send := range t.Sends {
		send.Discard()
	}
	t.allAcks.Add(-int64(len(t.Acks)))
	t.Sends, t.Acks = nil, nil
}

func (a *applier) begin(s step) error {
	h := headers{Frame: s.Frame}
	name := h.identifier("transaction")
	t := &transaction{
		Batch:   broker.Batch{Transaction: true, SessionTimeout: h.milliseconds(stomp.SessionTimeout)},
		allAcks: &a.server.uncommittedAcks,
	}
	switch {
	case h.fault != nil:
		return h.fault
	case a.transactions[name] != nil:
		return invalid("transaction %q has already begun", name)
	case len(a.transactions) == maxTransactions:
		return refusal.New(refusal.Limit,
			"a connection may have %d open transactions; commit or abort one", maxTransactions)
	}
	a.transactions[name] = t
	return nil
}

func (a *applier) transactionOf(s step) (*transaction, error) {
	name := s.Get("transaction")
	if t := a.transactions[name]; t != nil {
		return t, nil
	}
	return nil, invalid("%s names the transaction %.80q, which is not open; send BEGIN first", s.Command, name)
}

func (a *applier) addToTransaction(s step) {
	t, err := a.transactionOf(s)
	if err == nil {
		err = cmp.Or(t.spoilt, s.refused, t.checkRoom(s))
		if err == nil {
			before := len(t.Acks)
			err = a.add(&t.Batch, s)
			t.allAcks.Add(int64(len(t.Acks) - before))
		}
		t.spoilt = err
		if err != nil {
			t.discard()
		}
	}
	if err != nil {
		discard([]step{s})
	}
	// A client that takes refusals in receipts, and asked for none here, hears of this one at COMMIT.
	_, asked := s.Lookup("receipt")
	if asked || !a.stayOpen || t == nil {
		a.answer(s, err)
	}
}

func (t *transaction) checkRoom(s step) error {
	isAck := s.Command != stomp.Send
	full := len(t.Sends) == message.MaxSessionSize
	if isAck {
		full = len(t.Acks) == broker.MaxAcksInOneCommit
	}
	if full {
		return refusal.New(refusal.Limit, "a transaction may have %d sends and %d acknowledgements; commit more often",
			message.MaxSessionSize, broker.MaxAcksInOneCommit)
	}
	if isAck && t.allAcks.Load() >= maxUncommittedAcks {
		return refusal.New(refusal.Limit,
			"this node's open transactions may have %d acknowledgements in all; commit more often", maxUncommittedAcks)
	}
	return nil
}

func (a *applier) commit(ctx context.Context, s step) (ids []string, err error) {
	t, err := a.transactionOf(s)
	if err != nil {
		return nil, err
	}
	delete(a.transactions, s.Get("transaction"))
	defer t.discard()
	h := headers{Frame: s.Frame}
	t.SessionTimeout = cmp.Or(h.milliseconds(stomp.SessionTimeout), t.SessionTimeout)
	if err := cmp.Or(t.spoilt, h.fault); err != nil {
		return nil, err
	}
	if _, err := a.client.Apply(ctx, t.Batch); err != nil {
		return nil, err
	}
	for _, send := range t.Sends {
		ids = append(ids, send.ID.String())
	}
	return ids, nil
}

// abort has what the transaction acknowledged delivered again, as a JMS rollback does.
func (a *applier) abort(ctx context.Context, s step) error {
	t, err := a.transactionOf(s)
	if err != nil {
		return err
	}
	delete(a.transactions, s.Get("transaction"))
	defer t.discard()
	if len(t.Acks) == 0 {
		return nil
	}
	for i := range t.Acks {
		t.Acks[i].Verdict = broker.Retry
	}
	_, err = a.client.Apply(ctx, broker.Batch{Acks: t.Acks})
	return err
}
