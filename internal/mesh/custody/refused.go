package custody

import (
	"slices"

	"github.com/jims-mesh/jims/buffer"
	"github.com/jims-mesh/jims/internal/mesh/refusals"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// A refusal of one of this node's messages counts only while its signer still lacks the message.

// Lacks reports whether a node wants a message and has sent no receipt.
func (a *Assessor) Lacks(node identity.ID, e *buffer.Entry) bool {
	return slices.Contains(a.Targets(e), node.Key())
}

// RefusedForGood returns a destination's word that a message can never fit, or nil.
func (a *Assessor) RefusedForGood(e *buffer.Entry) *refusals.Refusal {
	return a.options.Refusals.Find(func(r *refusals.Refusal) bool {
		return r.Never.Include(e.ID()) && a.Lacks(r.Signer(), e)
	})
}

// RefusedForNow returns a destination's word that a message must wait for room, or nil.
func (a *Assessor) RefusedForNow(e *buffer.Entry) *refusals.Refusal {
	return a.options.Refusals.Find(func(r *refusals.Refusal) bool { return r.PutsOff(e) && a.Lacks(r.Signer(), e) })
}

// GivenUp reports whether every node that lacks a message has rolled its session back.
func (a *Assessor) GivenUp(e *buffer.Entry) bool {
	book := a.options.Refusals
	if !e.Is(buffer.Own) || !e.Is(buffer.InSession) || book.RollbackOf(e.ID()) == nil {
		return false
	}
	stillWants := func(node uint64) bool {
		rolledBack := func(r *refusals.Refusal) bool { return r.Signer().Key() == node && r.RolledBack.Include(e.ID()) }
		return book.Find(rolledBack) == nil
	}
	targets := a.Targets(e)
	return len(targets) > 0 && !slices.ContainsFunc(targets, stillWants)
}
