package psaproute

import "github.com/emsvc/emsvc/internal/ecrit/boundary"

// Boundaries returns all that were read, whatever their dates. The caller must not change them.
func (r *Router) Boundaries() []*boundary.Boundary { return r.boundaries }
