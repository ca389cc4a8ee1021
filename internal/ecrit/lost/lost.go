// Package lost speaks the Location-to-Service Translation protocol (RFC 5222), as a client and as a server.
package lost

import (
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/paulmach/orb"

	"github.com/emsvc/emsvc/internal/ecrit/pidf"
	"github.com/emsvc/emsvc/location"
)

const (
	namespace = "urn:ietf:params:xml:ns:lost1"
	mediaType = "application/lost+xml"

	civicProfile, geodeticProfile = "civic", "geodetic-2d"

	maxRequest = 64 << 10
	maxAnswer  = 2 << 20 // a boundary may be long
	maxText    = 1024
)

// The errors and warnings of RFC 5222 §13 that have a meaning here.
const (
	BadRequest             = "badRequest"
	InternalError          = "internalError"
	LocationInvalid        = "locationInvalid"
	Loop                   = "loop"
	NotFound               = "notFound"
	ProfileUnrecognized    = "locationProfileUnrecognized"
	ServerError            = "serverError"
	ServiceNotImplemented  = "serviceNotImplemented"
	DefaultMappingReturned = "defaultMappingReturned"
	ServiceSubstitution    = "serviceSubstitution"
)

// Error is an <errors> document.
type Error struct {
	Kind, Message string
	profiles      []string // with ProfileUnrecognized
}

func (e *Error) Error() string { return strings.TrimSuffix(e.Kind+": "+e.Message, ": ") }

// Final reports whether this is the answer for the place, and not a failure to give one.
func (e *Error) Final() bool {
	return slices.Contains([]string{NotFound, ServiceNotImplemented, LocationInvalid, ProfileUnrecognized, "SRSInvalid"}, e.Kind)
}

// Query is about an address or an area, never both (§12.1).
type Query struct {
	Service string
	Address location.Civic
	Area    pidf.Area
	// Path names the servers that have had the query.
	Path     []string
	Validate bool
}

// Place is the address, or the area's centre.
func (q Query) Place() location.Location {
	return location.Location{Civic: q.Address, Position: q.Area.Centre}
}

// Mapping says who serves a place (§5).
type Mapping struct {
	Service, Name, Number string
	URIs                  []string
	Source, SourceID      string
	Updated               time.Time
	// Expires is zero for NO-EXPIRATION, and with NoCache.
	Expires time.Time
	NoCache bool
	Regions []Region
}

// Region is a service boundary: the addresses that have these elements, or a polygon.
type Region struct {
	Address location.Civic `json:"address,omitzero"`
	Polygon orb.Polygon    `json:"polygon,omitempty"`
}

// Answer is a response that is not an error.
type Answer struct {
	Mappings []Mapping
	// Invalid are the names of the civic elements that validation rejected.
	Invalid  []string
	Warnings []string
	Services []string
	Regions  []Region

	redirect, source string
}

// serverName is the grammar's appUniqueString.
var serverName = regexp.MustCompile(`^([a-zA-Z0-9-]+\.)+[a-zA-Z0-9]+$`)

// line undoes pretty-printing, and bounds a stranger's text.
func line(text string) string {
	text = strings.Join(strings.Fields(text), " ")
	return strings.ToValidUTF8(text[:min(len(text), maxText)], "")
}
