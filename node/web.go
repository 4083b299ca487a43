package node

import (
	"context"
	"fmt"
	"net"

	"github.com/jims-mesh/jims/internal/api/control"
	"github.com/jims-mesh/jims/internal/api/web"
)

// openWeb serves the page, if the settings ask for it.
func (n *Node) openWeb() error {
	if n.config.Web.Listen == "" {
		return nil
	}
	listener, err := net.Listen("tcp", n.config.Web.Listen)
	if err != nil {
		return fmt.Errorf("cannot serve the page: %w; choose another web.listen", err)
	}
	n.log.Info("serving the page", "address", "http://"+listener.Addr().String()+"/")
	n.parts = append(n.parts, func(ctx context.Context) error {
		return control.Serve(ctx, listener, web.Handler(n.config.Web, n.api))
	})
	return nil
}
