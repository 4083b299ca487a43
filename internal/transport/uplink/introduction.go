package uplink

import (
	"crypto/cipher"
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

//go:generate msgp -io=false -tests=false -unexported -file introduction.go
//msgp:ignore keyring introduced
//msgp:limit arrays:1024 maps:64

const (
	introElement = "JimsNode"
	introVersion = 1
	// An advertisement has room for 128 searchable fields.
	maxGroup     = 96
	maxTopicTags = 24
	// everyNode is the subject of the tag that every introduction has, and everyTopic that of a node that may want
	// anything.
	everyNode  = "node"
	everyTopic = "topic >"
)

// introduction is what a node tells the overlay of itself. It travels sealed with the network key, in an advertisement
// whose searchable fields are keyed hashes, so that a stranger learns neither names nor interests from it.
type introduction struct {
	Version uint8    `msg:"v"`
	Serial  uint64   `msg:"k"` // rises with each introduction of a peer
	Node    [32]byte `msg:"n"`
	Name    string   `msg:"l"`
	Store   bool     `msg:"s,omitempty"` // it is a rendezvous
	Via     string   `msg:"r,omitempty"` // the rendezvous that an edge has its lease from
	Topics  []byte   `msg:"t,omitempty"` // a topic.Filter
	Group   []uint64 `msg:"g,omitempty"` // the nodes that it carries for, in order
}

// introduced is another node's introduction.
type introduced struct {
	introduction
	peer id.ID
	key  identity.NetworkKey // the one that opened it
}

// targets returns the keys of the nodes that an introduction's owner takes messages for.
func (intro *introduction) targets() []uint64 {
	return append([]uint64{identity.ID(intro.Node).Key()}, intro.Group...)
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

// subjectsOf returns what a node can be found by: its topics, the nodes that it takes messages for, and everyNode.
func subjectsOf(intro *introduction, interests []string) []string {
	var subjects []string
	for _, pattern := range interests {
		subjects = append(subjects, topicSubject(pattern))
	}
	slices.Sort(subjects)
	subjects = slices.Compact(subjects)
	if len(subjects) > maxTopicTags {
		subjects = []string{everyTopic}
	}
	for _, key := range intro.targets() {
		subjects = append(subjects, nodeSubject(key))
	}
	return append(subjects, everyNode)
}

// keyring is the network key, and then any others that the node accepts.
type keyring []identity.NetworkKey

// tag returns the searchable field for a subject, which only members of the network can make.
func tag(key identity.NetworkKey, subject string) string {
	const tagSize = 12
	mac := hmac.New(sha256.New, key.Derive("jims overlay tag"))
	mac.Write([]byte(subject))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:tagSize])
}

func (k keyring) admissionSecrets() (secrets [][]byte) {
	for _, key := range k {
		secrets = append(secrets, key.Derive("jims overlay admission"))
	}
	return secrets
}

// cipherOf returns the cipher that seals introductions. Its label is part of the wire format.
func cipherOf(key identity.NetworkKey) cipher.AEAD {
	aead, _ := chacha20poly1305.NewX(key.Derive("jims overlay card")) // fails only on a wrong length
	return aead
}

// seal returns the advertisement of a peer's introduction. No other peer can pass it off as its own.
func (k keyring) seal(peer id.ID, intro *introduction, interests []string) *document.Element {
	root := document.New(introElement, document.Text("Id", peer))
	for _, subject := range subjectsOf(intro, interests) {
		root.Add(document.Text("Key", tag(k[0], subject)))
	}
	plain, _ := intro.MarshalMsg(nil)
	for _, key := range k {
		aead := cipherOf(key)
		nonce := make([]byte, aead.NonceSize())
		rand.Read(nonce)
		sealed := aead.Seal(nonce, nonce, plain, []byte(peer))
		root.Add(document.Text("Sealed", base64.StdEncoding.EncodeToString(sealed)))
	}
	return root
}

var errForeignIntroduction = errors.New("not the introduction of a node of this network")

func (k keyring) open(root *document.Element) (introduced, error) {
	peer, err := id.Parse(root.Get("Id"))
	if !root.Is(introElement) || err != nil {
		return introduced{}, errForeignIntroduction
	}
	const mostKeys = 8
	all := root.All("Sealed")
	for _, key := range k {
		aead := cipherOf(key)
		for _, each := range all[:min(len(all), mostKeys)] {
			sealed, err := base64.StdEncoding.DecodeString(each.Text)
			if err != nil || len(sealed) < aead.NonceSize() {
				continue
			}
			nonce, ciphertext := sealed[:aead.NonceSize()], sealed[aead.NonceSize():]
			if plain, err := aead.Open(nil, nonce, ciphertext, []byte(peer)); err == nil {
				intro, err := parseIntroduction(plain)
				return introduced{introduction: intro, peer: peer, key: key}, err
			}
		}
	}
	return introduced{}, errForeignIntroduction
}

func parseIntroduction(plain []byte) (intro introduction, err error) {
	if _, err := intro.UnmarshalMsg(plain); err != nil {
		return introduction{}, err
	}
	withinLimits := len(intro.Topics) <= topic.MaxFilter && len(intro.Group) <= maxGroup
	if intro.Version != introVersion || !withinLimits || !slices.IsSorted(intro.Group) {
		return introduction{}, errors.New("the introduction is of another version, or over a limit")
	}
	return intro, nil
}
