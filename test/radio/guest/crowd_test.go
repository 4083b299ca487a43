//go:build radio

package guest

import (
	"regexp"
	"strconv"
	"testing"

	"github.com/jims-mesh/jims/jms"
	"github.com/jims-mesh/jims/test/harness"
)

// sum adds up the numbers that a pattern's group matches.
func sum(pattern, text string) (total int) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		number, _ := strconv.Atoi(match[1])
		total += number
	}
	return total
}

func TestAiredMessagesAndDatagramsCrossAdHocWifi(t *testing.T) {
	key := harness.NewKeyFile(t)
	camp := newPlace()
	news := jms.Topic("news")
	origin := newDevice(t, "origin", key)
	readers := []*device{newDevice(t, "a", key), newDevice(t, "b", key), newDevice(t, "c", key)}
	var inboxes []*harness.Inbox
	for _, d := range append(readers, origin) {
		d.plug(camp)
		d.Start()
	}
	for _, d := range readers {
		inboxes = append(inboxes, d.Subscribe(news))
	}
	for _, d := range readers {
		origin.await("to hear of "+d.Name, func() bool { return origin.Knows(d.Name) })
	}
	origin.awaitNeighbours(len(readers))

	short := harness.Bodies("short", 5, 50)
	for i := range short {
		origin.Publish(news, short[i:i+1])
		origin.await("to have its receipts", func() bool { return origin.Status().Pending == 0 })
	}
	const longSize, fullSegment = 150_000, 1460
	long := harness.Bodies("long", 1, longSize)
	origin.Publish(news, long)
	for _, inbox := range inboxes {
		inbox.Expect(short, long)
	}
	inContacts := 0
	for _, d := range readers {
		// The tenth of TCP's counters is of the segments that have come.
		segments := sum(`Tcp:(?: -?\d+){9} (\d+)`, d.ns.Run("cat", "/proc/net/snmp"))
		if segments >= longSize/fullSegment {
			t.Errorf("%s had %d TCP segments, so the long message may not have come by datagrams", d.Name, segments)
		}
		d.Stop()
		inContacts += sum(`msg=contact .* received=(\d+)`, d.Log())
	}
	if all := len(readers) * (len(short) + len(long)); inContacts < len(readers) || inContacts >= all {
		t.Errorf("%d of %d messages came in contacts, where only the long ones had to", inContacts, all)
	}
}
