package jms

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/jims-mesh/jims/internal/protocol/refusal"
)

// replyQueue is shared by all of a node's requests, so a reply finds its place after any restart.
const replyQueue = "jims.replies"

// Request sends a message and waits for the one whose CorrelationID matches, however far away the responder is.
// It fills in ReplyTo and CorrelationID where they are empty. A reply that comes after the context has ended waits
// in its queue until it expires; if the message has a DedupID, the same Request made again takes it.
func (p *Producer) Request(ctx context.Context, m *Message) (*Message, error) {
	if p.session.mode == Transacted {
		return nil, refusal.New(refusal.Invalid, "a request in a transacted session would not leave until Commit")
	}
	request := *m
	request.ReplyTo = cmp.Or(m.ReplyTo, Queue(replyQueue))
	if request.CorrelationID == "" {
		// The daemon drops a repeat of a DedupID, so the repeat must have the first one's ID to get its reply.
		sum := sha256.Sum256([]byte(string(p.destination) + "\x00" + cmp.Or(m.DedupID, rand.Text())))
		request.CorrelationID = hex.EncodeToString(sum[:16])
	}
	selector := "JMSCorrelationID = '" + strings.ReplaceAll(request.CorrelationID, "'", "''") + "'"
	options := ConsumerOptions{Selector: selector, Prefetch: 1}
	replies, err := p.session.conn.Session(AutoAck).Consumer(ctx, request.ReplyTo, options)
	if err != nil {
		return nil, err
	}
	defer replies.stop()
	if _, err := p.Send(ctx, &request); err != nil {
		return nil, err
	}
	return replies.Receive(ctx)
}

// Reply sends reply to where request asked, with its priority and its CorrelationID, or else its ID.
func (s *Session) Reply(ctx context.Context, request, reply *Message) (id string, err error) {
	if request.ReplyTo == "" {
		return "", refusal.New(refusal.Invalid, "message %s has no reply-to", request.ID)
	}
	answer := *reply
	answer.CorrelationID = cmp.Or(request.CorrelationID, request.ID)
	producer := s.Producer(request.ReplyTo)
	producer.Priority = request.Priority
	producer.Persistent = request.Persistent
	return producer.Send(ctx, &answer)
}
