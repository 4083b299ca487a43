package mesh

import (
	"slices"
	"testing"
	"testing/synctest"

	"github.com/jims-mesh/jims/antientropy"
	"github.com/jims-mesh/jims/internal/format/wire"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// aired returns a bulletin's parcels for some messages of one origin to a topic.
func aired(topic string, seqs ...uint32) (parcels []byte) {
	signer := message.NewSigner(identity.FromSeed([32]byte{7}))
	var writer wire.TightWriter
	for _, seq := range seqs {
		header := message.Header{Kind: message.KindTopic, Name: topic, Seq: seq, TTL: 60000, Size: 1}
		m := &message.Message{Header: header}
		m.Body = []byte{'m'}
		signer.Sign(m)
		parcels = writer.Append(parcels, antientropy.Parcel{Message: m}.InTransit(), false)
	}
	return parcels
}

func TestOnlyWhatIsWantedGenuineAndNextIsTakenFromTheAir(t *testing.T) {
	altered := aired("t", 1)
	altered[len(altered)-1] ^= 1
	for name, c := range map[string]struct {
		parcels []byte
		taken   int
	}{
		"two in order":         {aired("t", 1, 2), 2},
		"one after a gap":      {aired("t", 1, 3), 1},
		"another topic":        {aired("other", 1), 0},
		"an altered one":       {altered, 0},
		"one and then rubbish": {append(aired("t", 1), 0xff, 0xff), 1},
	} {
		withContact(t, func(t *testing.T, core *Core, k *Contact) {
			k.peer.Overhear(c.parcels)
			synctest.Wait()
			held, listed := core.Status().Usage.Messages, len(core.Bulletin(1000).Has)/airKeySize
			if held != c.taken || listed != c.taken {
				t.Errorf("%s: %d are held and %d listed", name, held, listed)
			}
		})
	}
}

func FuzzBulletin(f *testing.F) {
	f.Add(aired("t", 1, 2), []byte{1, 2, 3, 4, 5}, []byte{1, 2, 3})
	f.Fuzz(func(t *testing.T, parcels, has, hears []byte) {
		withContact(t, func(t *testing.T, c *Core, k *Contact) {
			for range 2 {
				k.peer.Heard(Beacon{Bulletin: &wire.Bulletin{Parcels: parcels, Has: has, Hears: hears}}, true)
				k.peer.Overhear(parcels)
				synctest.Wait()
			}
			const room = 9
			own := c.Bulletin(room)
			held := c.Status().Usage.Messages
			if held > 2 || len(slices.Concat(own.Parcels, own.Has, own.Hears)) > room {
				t.Fatalf("%d messages are held, and the next bulletin is %+v", held, own)
			}
		})
	})
}
