//go:build field

package field

import (
	"fmt"
	"io"
	"net"
	"testing"
	"time"

	"github.com/jims-mesh/jims/internal/protocol/stomp/stomptest"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// longUpload fits in a laden carrier's buffer only in place of most of what it carries.
const longUpload = 800_000

// ladenCarrier returns a node whose buffer is three quarters full of the only copies in reach of some jobs for a base.
func ladenCarrier(f *harness.Field, base *harness.Node) (carrier *harness.Node, jobs [][]byte) {
	origin := f.Start("origin", "routing.policy=epidemic")
	carrier = f.Start("carrier", "routing.policy=epidemic", "buffer.max_size=1MiB")
	jobs = harness.Bodies("job", 15, 50_000)
	origin.Publish(jobsOn(base), jobs)
	f.Join(origin, carrier)
	carrier.AwaitHeld(len(jobs))
	f.Part(origin, carrier)
	return carrier, jobs
}

func TestAnAbandonedUploadEvictsNothing(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	base := f.Start("base")
	carrier, jobs := ladenCarrier(f, base)

	// The program stops just short of the length that it declared.
	conn := stomptest.Connect(t, carrier.Socket).Conn.(*net.UnixConn)
	_ = conn.SetDeadline(time.Now().Add(harness.Patience))
	frame := fmt.Appendf(nil, "SEND\ndestination:/queue/videos\ncontent-length:%d\n\n", longUpload)
	frame = append(frame, make([]byte, longUpload-1000)...)
	if _, err := conn.Write(frame); err != nil {
		t.Fatal(err)
	}
	if err := conn.CloseWrite(); err != nil {
		t.Fatal(err)
	}
	// The daemon hangs up once it has dealt with all that came.
	if _, err := io.Copy(io.Discard, conn); err != nil {
		t.Fatal(err)
	}

	held := carrier.Held()
	if held != len(jobs) {
		t.Fatalf("the carrier is left with %d of its %d messages", held, len(jobs))
	}
	inbox := base.Subscribe(jms.Queue("jobs"))
	f.Join(carrier, base)
	inbox.Expect(jobs)
}

func TestAFinishedUploadDisplacesCarriedMessages(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	carrier, _ := ladenCarrier(f, f.Start("base"))
	video := harness.Bodies("video", 1, longUpload)
	carrier.Publish(jms.Queue("videos"), video)
	usage := carrier.Status().Buffer
	if usage.Bytes > usage.MaxBytes {
		t.Errorf("the buffer is over its limit: %+v", usage)
	}
	carrier.Subscribe(jms.Queue("videos")).Expect(video)
}
