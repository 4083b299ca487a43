package discoverysvc

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/jims-mesh/jims/overlay/discovery"
	"github.com/jims-mesh/jims/overlay/document"
	"github.com/jims-mesh/jims/overlay/internal/srdi"
)

// Limits on the cache. What the local peer published is never pushed out by what it hears.
const (
	maxAdvertisement = 16 << 10
	maxCacheBytes    = 16 << 20
	maxCacheEntries  = 8192
	maxKeys          = 128
)

var errCacheFull = errors.New("the discovery cache is full of this peer's own advertisements: withdraw some")

// item is a cached advertisement. It is kept as text, which is several times smaller than its tree.
type item struct {
	identity string
	kind     discovery.Type
	text     string
	keys     []srdi.Key
	expires  time.Time
	own      bool
}

// schema says which field identifies a kind of advertisement, and which others are searchable.
func schema(root string) (kind discovery.Type, identity string, fields []string) {
	switch root {
	case "jxta:PA":
		return discovery.Peers, "PID", []string{"Name"}
	case "jxta:PGA":
		return discovery.Groups, "GID", []string{"Name", "Desc", "MSID"}
	case "jxta:RA":
		return discovery.Others, "DstPID", nil
	case "jxta:RdvAdvertisement":
		return discovery.Others, "RdvPeerId", []string{"RdvServiceName", "RdvGroupId"}
	}
	return discovery.Others, "Id", []string{"Name", "Key"}
}

func newItem(root *document.Element, lifetime time.Duration) (*item, error) {
	if root == nil {
		return nil, errors.New("no advertisement")
	}
	kind, identity, fields := schema(root.Name)
	it := &item{kind: kind, text: root.String(), expires: time.Now().Add(lifetime)}
	name := root.Get(identity)
	if name == "" {
		name = fmt.Sprintf("%x", sha256.Sum256([]byte(it.text)))
	}
	it.identity = root.Name + " " + root.Get("RdvServiceName") + " " + name
	for _, field := range append(fields, identity) {
		for _, child := range root.All(field) {
			key := srdi.Key{Table: tableOf(kind), Field: field, Value: child.Text}
			if child.Text != "" && key.Fits() {
				it.keys = append(it.keys, key)
			}
		}
	}
	if len(it.text) > maxAdvertisement || len(it.keys) > maxKeys {
		return nil, fmt.Errorf("advertisement is over the limit of %d bytes or %d searchable fields",
			maxAdvertisement, maxKeys)
	}
	return it, nil
}

func (it *item) matches(q discovery.Query) bool {
	return it.kind == q.Type && (q.Field == "" || slices.ContainsFunc(it.keys, keyOf(q).Matches))
}

type cache struct {
	mu    sync.Mutex // held by methods whose names end in Locked
	items map[string]*item
	bytes int
}

// put stores an item and returns the one that it replaces.
func (c *cache) put(it *item) (replaced *item, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	replaced = c.items[it.identity]
	if replaced != nil && replaced.own && !it.own && replaced.expires.After(time.Now()) {
		return nil, nil
	}
	c.dropLocked(replaced)
	for len(c.items) >= maxCacheEntries || c.bytes+len(it.text) > maxCacheBytes {
		victim := c.soonestToExpireLocked()
		if victim == nil {
			c.addLocked(replaced)
			return nil, errCacheFull
		}
		c.dropLocked(victim)
	}
	c.addLocked(it)
	return replaced, nil
}

func (c *cache) soonestToExpireLocked() (victim *item) {
	now := time.Now()
	for _, it := range c.items {
		mayGo := !it.own || it.expires.Before(now)
		if mayGo && (victim == nil || it.expires.Before(victim.expires)) {
			victim = it
		}
	}
	return victim
}

func (c *cache) addLocked(it *item) {
	if it != nil {
		c.items[it.identity] = it
		c.bytes += len(it.text)
	}
}

func (c *cache) dropLocked(it *item) {
	if it != nil {
		delete(c.items, it.identity)
		c.bytes -= len(it.text)
	}
}

func (c *cache) remove(identity string) *item {
	c.mu.Lock()
	defer c.mu.Unlock()
	it := c.items[identity]
	c.dropLocked(it)
	return it
}

// filter returns the live items that keep accepts, and forgets the expired ones.
func (c *cache) filter(keep func(*item) bool) (found []*item) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	for _, it := range c.items {
		if !it.expires.After(now) {
			c.dropLocked(it)
		} else if keep(it) {
			found = append(found, it)
		}
	}
	return found
}
