package node

import (
	"errors"
	"fmt"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/base/textfile"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// maxAcceptedKeys bounds the work that each foreign beacon costs.
const maxAcceptedKeys = 4

// trust is whom the configuration admits.
type trust struct {
	key      []identity.NetworkKey // the network key, if one is given
	accepted []identity.NetworkKey
	denied   []identity.ID
}

func readTrust(settings config.Config) (t trust, err error) {
	var faults []error
	read := func(into *[]identity.NetworkKey, setting, text string, inFile bool) {
		var err error
		if inFile {
			setting += " " + text
			text, err = textfile.ReadSecret(text)
		}
		var key identity.NetworkKey
		if err == nil {
			key, err = identity.ParseNetworkKey(text)
		}
		*into = append(*into, key)
		if err != nil {
			faults = append(faults, fmt.Errorf("%s: %w", setting, err))
		}
	}
	if settings.NetworkKey != "" {
		read(&t.key, "network_key", settings.NetworkKey, false)
	} else if settings.NetworkKeyFile != "" {
		read(&t.key, "network_key_file", settings.NetworkKeyFile, true)
	}
	for _, text := range settings.Trust.AcceptKeys {
		read(&t.accepted, "trust.accept_keys", text, false)
	}
	for _, path := range settings.Trust.AcceptKeyFiles {
		read(&t.accepted, "trust.accept_key_files", path, true)
	}
	if len(t.accepted) > maxAcceptedKeys {
		faults = append(faults, fmt.Errorf("trust: %d other keys are accepted, and %d is the most; remove the oldest",
			len(t.accepted), maxAcceptedKeys))
	}
	for _, text := range settings.Trust.Deny {
		id, err := identity.ParseID(text)
		t.denied = append(t.denied, id)
		if err != nil {
			faults = append(faults, fmt.Errorf("trust.deny: %w", err))
		}
	}
	return t, errors.Join(faults...)
}

// loadKeys finds or makes the node's identity and, if none is given, its network key.
func (n *Node) loadKeys(t trust) error {
	dir := n.config.DataDir
	self, source, err := identity.Load(dir)
	if err != nil {
		return err
	}
	n.identity = self
	if source == identity.Replaced {
		n.health.Report(health.IdentityLost, "both files of this node's identity were damaged, so it has a new ID",
			"messages sent to the old ID cannot be opened; "+
				"restore identity.key in "+dir+" from a backup, or carry on as a new node")
	}
	if len(t.key) == 0 {
		key, source, err := identity.LoadOwnNetworkKey(dir)
		if err != nil {
			return err
		}
		t.key = append(t.key, key)
		log := n.log.Info
		if source != identity.Loaded {
			log = n.log.Warn
		}
		log("no network key was given, so this node uses one that it made; "+
			"to let other nodes join, copy this file to them and start them with --network-key-file",
			"file", identity.OwnNetworkKeyPath(dir))
	}
	n.keys = append(t.key, t.accepted...)
	return nil
}
