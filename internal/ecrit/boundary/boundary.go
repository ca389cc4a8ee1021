// Package boundary reads the service areas of public safety answering points (PSAPs) from GeoJSON files, and finds the
// areas that contain a point. An [Index] never changes, so it is safe for concurrent use.
package boundary

import (
	"fmt"
	"path/filepath"
	"time"
)

// Boundary is one GeoJSON feature: the PSAP that provides a service within an area.
type Boundary struct {
	Service string // It is a URN under urn:service:sos.
	URI     string
	Name    string
	Number  string // This is the number that people dial there.
	// Effective and Expire are zero where there is no such limit.
	Effective, Expire time.Time
	Updated           time.Time
	Parts             []Part

	File    string
	Feature int // Features are counted from 1.
}

// InForce reports whether the boundary's dates include now.
func (b *Boundary) InForce(now time.Time) bool {
	return !now.Before(b.Effective) && (b.Expire.IsZero() || now.Before(b.Expire))
}

// String names the feature and its file, for messages.
func (b *Boundary) String() string {
	if b.Name == "" {
		return fmt.Sprintf("%s feature %d", filepath.Base(b.File), b.Feature)
	}
	return fmt.Sprintf("%q (%s feature %d)", b.Name, filepath.Base(b.File), b.Feature)
}
