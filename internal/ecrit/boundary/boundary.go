// Package boundary reads service boundaries from GeoJSON, and finds those that hold a point.
package boundary

import (
	"fmt"
	"path/filepath"
	"time"
)

// Boundary is one feature: who answers for a service within an area.
type Boundary struct {
	Service string // a URN under urn:service:sos
	URI     string
	Name    string
	Number  string // what people dial there
	// Effective and Expire are zero where there is no such limit.
	Effective, Expire time.Time
	Updated           time.Time
	Parts             []Part

	File    string
	Feature int // counted from 1
}

// InForce reports whether the boundary's dates include now.
func (b *Boundary) InForce(now time.Time) bool {
	return !now.Before(b.Effective) && (b.Expire.IsZero() || now.Before(b.Expire))
}

// String says which feature it is, for people.
func (b *Boundary) String() string {
	if b.Name == "" {
		return fmt.Sprintf("%s feature %d", filepath.Base(b.File), b.Feature)
	}
	return fmt.Sprintf("%q (%s feature %d)", b.Name, filepath.Base(b.File), b.Feature)
}
