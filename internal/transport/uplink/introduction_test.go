package uplink

import (
	"encoding/hex"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/overlay"
	"github.com/jims-mesh/jims/overlay/id"
)

var sample = introduction{
	Version: introVersion,
	Serial:  2,
	Node:    [32]byte{3},
	Name:    "ridge-camp",
	Store:   true,
	Via:     "r",
	Topics:  []byte{4},
	Group:   []uint64{5, 6},
}

func TestGoldenIntroduction(t *testing.T) {
	golden := "88" + // a map of eight
		"a17601" + // Version
		"a16b02" + // Serial
		"a16ec42003" + strings.Repeat("00", 31) + // Node
		"a16caa72696467652d63616d70" + // Name
		"a173c3" + // Store
		"a172a172" + // Via
		"a174c40104" + // Topics
		"a167920506" // Group
	if plain, _ := sample.MarshalMsg(nil); hex.EncodeToString(plain) != golden {
		t.Fatalf("%x", plain)
	}
}

func TestOnlyTheNetworkCanReadOrReuseAnIntroduction(t *testing.T) {
	old, current := identity.NewNetworkKey(), identity.NewNetworkKey()
	peer := id.New(id.Peer)
	sealed := keyring{current, old}.seal(peer, &sample, []string{"weather.>"})
	if text := sealed.String(); strings.Contains(text, "ridge-camp") || strings.Contains(text, "weather") {
		t.Errorf("it can be read: %s", text)
	}
	for _, key := range []identity.NetworkKey{old, current} {
		got, err := keyring{key}.open(sealed)
		if err != nil || !reflect.DeepEqual(got, introduced{sample, peer, key}) {
			t.Errorf("%+v, %v", got, err)
		}
	}
	if _, err := (keyring{identity.NewNetworkKey()}).open(sealed); err == nil {
		t.Error("another network opened it")
	}
	sealed.Child("Id").Text = string(id.New(id.Peer))
	if _, err := (keyring{current}).open(sealed); err == nil {
		t.Error("another peer passed it off as its own")
	}
}

func TestEverySubscriberIsFoundByItsTopic(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		parts := func(words ...string) *rapid.Generator[string] {
			join := func(p []string) string { return strings.Join(p, ".") }
			return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(words), 1, 3), join)
		}
		name := parts("a", "b").Draw(t, "name")
		wellFormed := func(p string) bool { return topic.CheckPattern(p) == nil }
		pattern := parts("a", "b", "*", ">").Filter(wellFormed).Draw(t, "pattern")
		subjects := subjectsOf(&sample, []string{pattern})
		found := slices.Contains(subjects, topicSubject(name)) || slices.Contains(subjects, everyTopic)
		if topic.Match(pattern, name) && !found {
			t.Fatal(subjects)
		}
	})
}

func TestTheLargestIntroductionCanBePublished(t *testing.T) {
	largest := introduction{
		Version: introVersion,
		Name:    strings.Repeat("n", 63),
		Via:     string(id.New(id.Peer)),
		Topics:  make([]byte, topic.MaxFilter),
	}
	var interests []string
	var keys keyring
	for n := range maxGroup {
		largest.Group = append(largest.Group, 1<<63+uint64(n))
	}
	for n := range maxTopicTags {
		interests = append(interests, strings.Repeat("t", n+1))
	}
	for range 5 { // the network key and the most that a node accepts
		keys = append(keys, identity.NewNetworkKey())
	}
	peer, err := overlay.Start(overlay.Config{})
	if err != nil {
		t.Fatal(err)
	}
	defer peer.Close()
	if err := peer.Discovery.Publish(keys.seal(peer.ID(), &largest, interests), introLifetime); err != nil {
		t.Fatal(err)
	}
}

func FuzzParseIntroduction(f *testing.F) {
	plain, _ := sample.MarshalMsg(nil)
	f.Add(plain)
	f.Fuzz(func(t *testing.T, plain []byte) {
		if intro, err := parseIntroduction(plain); err == nil && len(intro.targets()) > maxGroup+1 {
			t.Fatalf("%d targets", len(intro.targets()))
		}
	})
}
