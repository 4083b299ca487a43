package node

import (
	"fmt"

	"github.com/jims-mesh/jims/internal/api/control"
	"github.com/jims-mesh/jims/internal/transport/uplink"
)

// openOverlay joins the JXTA overlay, if the settings ask for it.
func (n *Node) openOverlay() (err error) {
	if settings := n.config.Overlay; settings.On() {
		n.uplink, err = uplink.Open(uplink.Options{
			Settings: settings,
			Core:     n.core,
			Contacts: n.contacts,
			Keys:     n.keys,
			Health:   n.health,
			Log:      n.log,
		})
		if err != nil {
			return fmt.Errorf("cannot join the overlay: %w; check overlay.listen and overlay.http_listen", err)
		}
		n.parts = append(n.parts, n.uplink.Run)
	}
	control.HandleOverlay(n.api, n.uplink)
	return nil
}
