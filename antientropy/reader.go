package antientropy

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/tinylib/msgp/msgp"

	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
)

const (
	// readAhead is how many bytes may wait for the taker. What gathers during one sync shares the next.
	readAhead = 384 << 10
	// maxInstructions bounds the bytes that wait for a giver whose writes are blocked.
	maxInstructions = 2 << 20
	// itemOverhead is about how many bytes a waiting frame takes besides its content.
	itemOverhead = 128
	readBuffer   = 512
)

// arrival is a frame for the taker; one field is set.
type arrival struct {
	offer      *wire.Offer
	withdrawal *wire.Answer
	parcel     *checkedParcel
	chunk      *wire.Chunk
	sketch     *wire.SketchRequest
}

// quick reports whether the taker answers the frame without touching the disk.
func (a arrival) quick() bool { return a.offer != nil || a.sketch != nil }

// checkedParcel is a parcel as it arrived. Its message is nil if it is malformed, or once the taker has found its
// signature bad, and failure is then the verdict on it.
type checkedParcel struct {
	Parcel
	claim      message.Claim
	group, seq uint32
	rank       uint32 // its group's, once the taker has looked that up
	apart      bool   // its body is yet to come, and so its signature to be checked
	failure    wire.Verdict
	at         time.Time
}

// instruction is something for the giver to act on: a frame from the peer, or news from the taker.
type instruction struct {
	hello  *wire.Hello
	answer *wire.Answer
	chunks *wire.ChunkRequest
	sketch *wire.Sketch
	taker  *takerReport
}

type takerReport struct {
	frames   []frame
	idle     bool
	answered int32
	// awaitsBetter is set if the peer has been asked for something that is no long shot.
	awaitsBetter bool
}

type reader struct {
	*exchange
	greeted  bool
	unpacker unpacker
	parcels  parcelReader
	hasher   message.Hasher
}

func (x *exchange) read(ctx context.Context, stream io.Reader) error {
	r := reader{exchange: x}
	in := bufio.NewReaderSize(stream, readBuffer)
	for {
		kind, content, err := readFrame(in, x.noteProgress)
		if err != nil {
			return err
		}
		if kind == packedFrame {
			err = r.takePacked(ctx, content)
		} else {
			err = r.take(ctx, kind, content)
		}
		if err != nil {
			return err
		}
	}
}

// takePacked skips a packed frame within another, as it does any that it does not know.
func (r *reader) takePacked(ctx context.Context, content []byte) error {
	frames, err := r.unpacker.unpack(content)
	if err != nil {
		return err
	}
	for in := bytes.NewReader(frames); in.Len() > 0; {
		kind, content, err := readFrame(in, func() {})
		if err != nil {
			return protocolError("within a packed frame: %v", err)
		}
		if err := r.take(ctx, kind, content); err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) take(ctx context.Context, kind frameType, content []byte) error {
	if kind == pingFrame {
		return nil
	}
	routeErr := r.route(kind, content)
	return errors.Join(routeErr, r.toTaker.awaitBelow(ctx, readAhead))
}

func (r *reader) route(kind frameType, content []byte) error {
	if r.greeted == (kind == helloFrame) {
		return protocolError("the hello must come first, and once")
	}
	var a arrival
	var i instruction
	var record msgp.Unmarshaler
	switch kind {
	case helloFrame:
		return r.greet(content)
	case profileFrame:
		return r.holder.Learn(content, nil)
	case parcelFrame, tightFrame:
		return r.check(kind, content)
	case offerFrame:
		a.offer = new(wire.Offer)
		record = a.offer
	case withdrawalFrame:
		a.withdrawal = new(wire.Answer)
		record = a.withdrawal
	case chunkFrame:
		a.chunk = new(wire.Chunk)
		record = a.chunk
	case sketchRequestFrame:
		a.sketch = new(wire.SketchRequest)
		record = a.sketch
	case answerFrame:
		i.answer = new(wire.Answer)
		record = i.answer
	case chunkRequestFrame:
		i.chunks = new(wire.ChunkRequest)
		record = i.chunks
	case sketchFrame:
		i.sketch = new(wire.Sketch)
		record = i.sketch
	default:
		return nil
	}
	if _, err := record.UnmarshalMsg(content); err != nil {
		return protocolError("frame type %d: %v", kind, err)
	}
	if a.quick() {
		r.unanswered.Add(1)
	}
	size := len(content) + itemOverhead
	if a != (arrival{}) {
		r.toTaker.put(a, size)
		return nil
	}
	waiting := r.toGiver.put(i, size)
	if waiting > maxInstructions {
		return errNotReading
	}
	return nil
}

func (r *reader) greet(content []byte) error {
	hello := new(wire.Hello)
	if _, err := hello.UnmarshalMsg(content); err != nil {
		return protocolError("hello: %v", err)
	}
	if hello.Version < oldestVersion || hello.Oldest > version {
		return fmt.Errorf("%w: it speaks versions %d to %d, and this node %d to %d",
			ErrIncompatible, hello.Oldest, hello.Version, oldestVersion, version)
	}
	if err := r.holder.Learn(hello.Profile, &hello.Shelves); err != nil {
		return err
	}
	r.greeted = true
	r.toGiver.put(instruction{hello: hello}, 0)
	return nil
}

// check parses and hashes a parcel. The reader does this, so that it overlaps the taker's waits for the disk.
func (r *reader) check(kind frameType, content []byte) error {
	p, err := r.parcels.read(kind, content, &r.hasher)
	if err != nil {
		return err
	}
	checked := &checkedParcel{group: p.Group, seq: p.Seq, apart: p.Apart, failure: wire.Damaged, at: time.Now()}
	checked.Parcel, err = ParseParcel(p)
	switch {
	case errors.Is(err, message.ErrVersion):
		checked.failure = wire.Refused
	case err == nil && p.Apart && (checked.Chunked() || len(p.Body) == 0):
		return protocolError("only a short body can come apart")
	case err == nil && !p.Apart:
		checked.claim = r.hasher.Claim(checked.Message)
	}
	size := len(p.RawHeader) + len(p.Proof) + len(p.Meta) + len(p.Body) + 3*itemOverhead
	r.toTaker.put(arrival{parcel: checked}, size)
	return nil
}
