package node

import (
	"time"

	"github.com/jims-mesh/jims/internal/api/gateway"
)

// openGateways comes before the network. Otherwise a message that is to go on to a broker could arrive, and get its
// receipt, before its gateway had claimed it.
func (n *Node) openGateways() (err error) {
	n.gateways, err = gateway.Open(gateway.Options{
		Settings:    n.config.Gateways,
		Broker:      n.broker,
		Node:        n.core.ID(),
		Keys:        n.keys,
		Now:         time.Now,
		Health:      n.health,
		Log:         n.log,
		BufferLimit: int64(n.config.Buffer.MaxSize),
	})
	if err == nil {
		n.parts = append(n.parts, n.gateways.Run)
	}
	return err
}
