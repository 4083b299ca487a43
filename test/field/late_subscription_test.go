//go:build field

package field

import (
	"slices"
	"testing"

	"github.com/jims-mesh/jims/internal/protocol/stomp"
	"github.com/jims-mesh/jims/internal/protocol/stomp/stomptest"
	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

func TestALaterWiderSubscriptionSeesAllOfASessionOrNone(t *testing.T) {
	t.Parallel()
	f := harness.NewField(t)
	// With no copies for carrying, the branch is given only the part of the session that it subscribes to.
	bank := f.Start("bank", "routing.policy=direct")
	branch := f.Start("branch", "routing.policy=direct")
	debits := branch.Subscribe(jms.Topic("ledger.debit"))
	session := bank.Dial("").Session(jms.Transacted)
	for _, entry := range []string{"debit", "credit"} {
		producer := session.Producer(jms.Topic("ledger." + entry))
		if _, err := producer.Send(t.Context(), &jms.Message{Body: []byte(entry)}); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := session.Commit(t.Context()); err != nil {
		t.Fatal(err)
	}
	f.Join(bank, branch)
	debits.Expect([][]byte{[]byte("debit")})
	f.Part(bank, branch)

	auditor := stomptest.Connect(t, branch.Socket)
	auditor.Do(stomp.Subscribe, "", "id", "1", "destination", "/topic/ledger.>", "start", "all")
	// A marker has the lowest priority, so it follows whatever else its node has for the auditor.
	shownBeforeMarkerFrom := func(n *harness.Node) []string {
		n.Publish(jms.Topic("ledger.marker"), [][]byte{[]byte("marker")}, priority(0))
		return auditor.Until("marker")
	}
	expectAllOrNone := func(shown []string) {
		t.Helper()
		if len(shown) > 0 && !slices.Equal(shown, []string{"debit", "credit"}) {
			t.Fatalf("the auditor was shown %q", shown)
		}
	}
	shown := shownBeforeMarkerFrom(branch)
	expectAllOrNone(shown)

	// Now the credit can come, and must not be shown alone either.
	f.Join(bank, branch)
	shown = append(shown, shownBeforeMarkerFrom(bank)...)
	branch.AwaitHeld(4) // the session and both markers
	shown = append(shown, shownBeforeMarkerFrom(branch)...)
	expectAllOrNone(shown)
}
