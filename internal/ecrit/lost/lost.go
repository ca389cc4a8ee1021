// Package lost is a client and a server for the Location-to-Service Translation protocol (LoST, RFC 5222), which maps a
// location and an emergency service to the URI of a public safety answering point (PSAP). Section numbers without an
// RFC are those of RFC 5222.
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
	maxAnswer  = 2 << 20 // A service boundary may be long.
	maxText    = 1024
)

// These are the errors and warnings of RFC 5222 §13 that this package or its users act on.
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
	profiles      []string // These are the unsupported profiles, for ProfileUnrecognized.
}

func (e *Error) Error() string { return strings.TrimSuffix(e.Kind+": "+e.Message, ": ") }

// Final reports whether the error is a definite answer for the location, and not a failure of the server.
func (e *Error) Final() bool {
	return slices.Contains([]string{NotFound, ServiceNotImplemented, LocationInvalid, ProfileUnrecognized, "SRSInvalid"}, e.Kind)
}

// Query is a request about an address or an area, but never both (§12.1).
type Query struct {
	Service string
	Address location.Civic
	Area    pidf.Area
	// Path names the servers that the query has passed through.
	Path     []string
	Validate bool
}

// Place returns the query's address, or the centre of its area.
func (q Query) Place() location.Location {
	return location.Location{Civic: q.Address, Position: q.Area.Centre}
}

// Mapping gives the PSAP that provides a service at a location (§5).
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

// Region is a service boundary. It is either all addresses that have the given elements, or a polygon.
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

// serverName matches the appUniqueString of the LoST schema.
var serverName = regexp.MustCompile(`^([a-zA-Z0-9-]+\.)+[a-zA-Z0-9]+$`)

// oneLine collapses white space, such as indentation, and limits the length of text from another system.
func oneLine(text string) string {
	text = strings.Join(strings.Fields(text), " ")
	return strings.ToValidUTF8(text[:min(len(text), maxText)], "")
}
