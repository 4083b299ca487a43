package stompd

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/jims-mesh/jims/internal/broker"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
	"github.com/jims-mesh/jims/internal/protocol/stomp"
)

// A burst is the messages that share one write to the socket.
const (
	burstMessages = 64
	burstBytes    = 64 << 10
)

// MessageFrame returns the head of a delivery's MESSAGE frame, but for what depends on the subscription.
func MessageFrame(d *broker.Delivery) stomp.Frame {
	origin := d.OriginName
	if origin == "" {
		origin = d.Origin.String()
	}
	// A delivery that ended with a lost connection may not have been counted as a failure.
	count := d.Failures + 1
	if d.Redelivered {
		count = max(count, 2)
	}
	f := stomp.NewFrame(stomp.Message,
		"destination", d.Destination,
		stomp.MessageID, d.ID.String(),
		"content-length", strconv.FormatInt(d.Size, 10),
		stomp.Origin, origin,
		stomp.OriginID, d.Origin.String(),
		stomp.Timestamp, strconv.FormatInt(d.Timestamp, 10),
		stomp.Expires, strconv.FormatInt(time.Now().Add(d.Remaining).UnixMilli(), 10),
		stomp.Priority, strconv.Itoa(int(d.Priority)),
		stomp.Persistent, strconv.FormatBool(d.Persistent),
		stomp.Redelivered, strconv.FormatBool(d.Redelivered),
		stomp.DeliveryCount, strconv.Itoa(count),
		stomp.OriginalDestination, d.OriginalDestination,
		stomp.DeadLetterReason, d.DeadReason)
	for _, p := range d.Properties {
		// Another node could put anything here, and must not be able to speak for this one.
		ownReason := p.Name == stomp.DeadLetterReason && d.DeadReason != ""
		if p.Name != "" && !stomp.IsFraming(p.Name) && !ownReason {
			f.Add(p.Name, p.Value)
		}
	}
	return f
}

// pump writes a subscription's messages. While the client does not read, it blocks, and holds only one.
func (c *connection) pump(ctx context.Context, sub *subscription) {
	for ctx.Err() == nil {
		if sub.consumer.Ready(ctx) != nil {
			return
		}
		written, err := c.writeBurst(ctx, sub)
		if err != nil {
			return
		}
		if !sub.acknowledged {
			sub.consumer.Written(written...)
		}
	}
}

// writeBurst takes messages only once it has the socket, so many subscriptions on a stalled connection cost no memory.
func (c *connection) writeBurst(ctx context.Context, sub *subscription) (written []message.ID, err error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	var size int64
	for len(written) < burstMessages && size < burstBytes && ctx.Err() == nil {
		d, err := sub.consumer.Poll()
		if err != nil || d == nil {
			break
		}
		if err := c.writeMessage(sub, d); err != nil {
			return nil, err
		}
		written = append(written, d.ID)
		size += d.Size
	}
	return written, c.writer.Flush()
}

func (c *connection) writeMessage(sub *subscription, d *broker.Delivery) error {
	defer d.Body.Close()
	if strings.HasPrefix(sub.destination, tempQueuePrefix) {
		d.Destination = sub.destination
	}
	f := MessageFrame(d)
	sub.address(&f, d.ID)
	err := c.writer.Write(f, d.Body)
	if err != nil && c.writer.Flush() == nil {
		// The socket is sound, so the body failed, and nothing can follow half a frame.
		c.server.log.Warn("a message could not be read while it was being delivered", "message", d.ID, "error", err)
		c.stop(refusal.New(refusal.Unavailable, "a message could not be read; connect again"))
		c.conn.Close()
	}
	return err
}

// address adds the headers by which a client knows a MESSAGE's subscription, and answers it.
func (s *subscription) address(f *stomp.Frame, id message.ID) {
	f.Add("subscription", s.id)
	if s.acknowledged {
		f.Add("ack", id.String()+"."+s.number)
	}
}

// browse writes a queue's messages and then, as ActiveMQ does, one that marks the end.
func (c *connection) browse(ctx context.Context, sub *subscription) {
	c.writing.Lock()
	defer c.writing.Unlock()
	for d := range sub.browsed {
		if c.writeMessage(sub, d) != nil || ctx.Err() != nil {
			break
		}
	}
	var none message.ID
	end := stomp.NewFrame(stomp.Message,
		"destination", sub.destination,
		stomp.MessageID, none.String(),
		stomp.Browser, "end")
	sub.address(&end, none)
	_ = c.writer.Write(end, nil)
	_ = c.writer.Flush()
}
