package uplink

import (
	"errors"
	"testing"
	"testing/synctest"

	"github.com/jims-mesh/jims/internal/base/reliable"
	"github.com/jims-mesh/jims/internal/transport/contact"
	"github.com/jims-mesh/jims/overlay/id"
)

func TestACallToAPeerThatHasJustBeenLostLeavesNoStream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		u := &Uplink{streams: reliable.New(reliable.Config{MaxStreams: 1, Send: func(string, []byte) {}})}
		defer u.streams.Close()
		peer := id.New(id.Peer)
		path := contact.Path{Address: string(peer)}
		if _, err := u.Dial(t.Context(), path); !errors.Is(err, errLost) {
			t.Fatalf("dialling it gave %v", err)
		}

		synctest.Wait()
		u.members.add(peer)
		if _, err := u.Dial(t.Context(), path); err != nil {
			t.Errorf("once it was back, dialling it gave %v", err)
		}
	})
}
