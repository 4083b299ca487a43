package controlapi

import (
	"context"
	"net/http"

	"github.com/jims-mesh/jims/internal/base/health"
)

// Retried is POST /v1/retry: what became of the dead letters that were to be sent back.
type Retried struct {
	Returned int `json:"returned"`
	// Left are still dead letters: they have nowhere to go back to, or a consumer of the dead-letter queue has them.
	Left int `json:"left"`
}

// Retry sends a dead letter back or, with no ID, all of them.
func (c *Client) Retry(ctx context.Context, id string) (Retried, error) {
	return call[Retried](ctx, c, http.MethodPost, below("/v1/retry", id), nil)
}

// Acknowledge ends a problem that reports a past event or, with no code, all such. It returns them.
func (c *Client) Acknowledge(ctx context.Context, code string) ([]health.Problem, error) {
	return call[[]health.Problem](ctx, c, http.MethodDelete, below("/v1/problems", code), nil)
}

func below(path, name string) string {
	if name == "" {
		return path
	}
	return path + "/" + name
}
