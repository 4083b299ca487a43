package uplink

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/jims-mesh/jims/internal/message/identity"
	"github.com/jims-mesh/jims/internal/message/topic"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/id"
)

//go:generate msgp -io=false -tests=false -unexported -file card.go
//msgp:ignore keyring opened
//msgp:limit arrays:1024 maps:64

const (
	cardElement = "JimsNode"
	cardVersion = 1
	// An advertisement has room for 128 searchable fields.
	maxGroup     = 96
	maxTopicTags = 24
	// everyNode is the subject of the tag that every card has, and everyTopic that of a node that may want anything.
	everyNode  = "node"
	everyTopic = "topic >"
)

// card is what a node tells the overlay of itself. It travels sealed with the network key, in an advertisement
// whose searchable fields are keyed hashes, so that a stranger learns neither names nor interests from it.
type card struct {
	Version uint8    `msg:"v"`
	Serial  uint64   `msg:"k"` // rises with each card of a peer
	Node    [32]byte `msg:"n"`
	Name    string   `msg:"l"`
	Store   bool     `msg:"s,omitempty"` // it is a rendezvous
	Via     string   `msg:"r,omitempty"` // the rendezvous that an edge has its lease from
	Topics  []byte   `msg:"t,omitempty"` // a topic.Filter
	Group   []uint64 `msg:"g,omitempty"` // the nodes that it carries for, in order
}

// opened is another node's card.
type opened struct {
	card
	peer id.ID
	key  identity.NetworkKey // the one that opened it
}

// targets returns the keys of the nodes that a card's owner takes messages for.
func (c *card) targets() []uint64 {
	return append([]uint64{identity.ID(c.Node).Key()}, c.Group...)
}

func nodeSubject(key uint64) string { return fmt.Sprintf("node %016x", key) }

// topicSubject stands for every topic with the same first part, so that patterns and names meet in one tag.
func topicSubject(pattern string) string {
	first, _, _ := strings.Cut(pattern, ".")
	if topic.HasWildcard(first) {
		return everyTopic
	}
	return "topic " + first
}

func subjectsOf(c *card, interests []string) []string {
	var subjects []string
	for _, pattern := range interests {
		subjects = append(subjects, topicSubject(pattern))
	}
	slices.Sort(subjects)
	if subjects = slices.Compact(subjects); len(subjects) > maxTopicTags {
		subjects = []string{everyTopic}
	}
	for _, key := range c.targets() {
		subjects = append(subjects, nodeSubject(key))
	}
	return append(subjects, everyNode)
}

// keyring is the network key, and then any others that the node accepts.
type keyring []identity.NetworkKey

func tag(key identity.NetworkKey, subject string) string {
	mac := hmac.New(sha256.New, key.Derive("jims overlay tag"))
	mac.Write([]byte(subject))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:12])
}

func (k keyring) admissionSecrets() (secrets [][]byte) {
	for _, key := range k {
		secrets = append(secrets, key.Derive("jims overlay admission"))
	}
	return secrets
}

// seal returns the advertisement of a card, which only that peer can use.
func (k keyring) seal(peer id.ID, c *card, interests []string) *document.Element {
	root := document.New(cardElement, document.Text("Id", peer))
	for _, subject := range subjectsOf(c, interests) {
		root.Add(document.Text("Key", tag(k[0], subject)))
	}
	plain, _ := c.MarshalMsg(nil)
	for _, key := range k {
		aead, _ := chacha20poly1305.NewX(key.Derive("jims overlay card")) // fails only on a wrong length
		nonce := make([]byte, aead.NonceSize())
		rand.Read(nonce)
		root.Add(document.Text("Sealed", base64.StdEncoding.EncodeToString(aead.Seal(nonce, nonce, plain, []byte(peer)))))
	}
	return root
}

var errForeignCard = errors.New("not the card of a node of this network")

func (k keyring) open(root *document.Element) (opened, error) {
	peer, err := id.Parse(root.Get("Id"))
	if !root.Is(cardElement) || err != nil {
		return opened{}, errForeignCard
	}
	const mostKeys = 8
	all := root.All("Sealed")
	for _, key := range k {
		aead, _ := chacha20poly1305.NewX(key.Derive("jims overlay card"))
		for _, each := range all[:min(len(all), mostKeys)] {
			sealed, err := base64.StdEncoding.DecodeString(each.Text)
			if err != nil || len(sealed) < aead.NonceSize() {
				continue
			}
			if plain, err := aead.Open(nil, sealed[:aead.NonceSize()], sealed[aead.NonceSize():], []byte(peer)); err == nil {
				c, err := parseCard(plain)
				return opened{c, peer, key}, err
			}
		}
	}
	return opened{}, errForeignCard
}

func parseCard(plain []byte) (c card, err error) {
	if _, err := c.UnmarshalMsg(plain); err != nil {
		return card{}, err
	}
	if c.Version != cardVersion || len(c.Topics) > topic.MaxFilter || len(c.Group) > maxGroup || !slices.IsSorted(c.Group) {
		return card{}, errors.New("the card is of another version, or over a limit")
	}
	return c, nil
}
