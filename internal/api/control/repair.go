package control

import (
	"net/http"
	"slices"

	"github.com/jims-mesh/jims/internal/base/health"
	"github.com/jims-mesh/jims/internal/message"
	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
)

// retry sends one dead letter back, or all of them.
func (m messaging) retry(r *http.Request) (controlapi.Retried, error) {
	var ids []message.ID
	if r.PathValue("id") != "" {
		id, err := idOf(r)
		if err != nil {
			return controlapi.Retried{}, err
		}
		ids = append(ids, id)
	}
	result, err := m.broker.Retry(r.Context(), ids)
	return controlapi.Retried{Returned: result.Returned, Left: result.Left}, err
}

// acknowledge ends one problem that reports a past event, or all such.
func (in insight) acknowledge(r *http.Request) ([]health.Problem, error) {
	var codes []health.Code
	code := health.Code(r.PathValue("code"))
	if code != "" {
		codes = append(codes, code)
	}
	ended := in.core.Acknowledge(r.Context(), codes)
	if code == "" || len(ended) > 0 {
		return list(ended), nil
	}
	if slices.ContainsFunc(in.node.Status().Problems, func(p health.Problem) bool { return p.Code == code }) {
		return nil, refusal.New(refusal.InUse,
			"%s is happening now, and ends only with its cause; `jims doctor` gives the remedy", code)
	}
	return nil, refusal.New(refusal.NotFound,
		"this node has no problem with the code %.80q; `jims doctor` lists those that it has", code)
}
