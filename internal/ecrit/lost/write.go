package lost

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/paulmach/orb"

	"github.com/emsvc/emsvc/internal/ecrit/pidf"
	"github.com/emsvc/emsvc/internal/util/xmltree"
)

func document(name string, children ...xmltree.Element) xmltree.Element {
	return pidf.Declare(xmltree.New(name, children...).With("xmlns", namespace))
}

func path(sources []string) xmltree.Element {
	var vias []xmltree.Element
	for _, source := range sources {
		vias = append(vias, xmltree.New("via").With("source", source))
	}
	if vias == nil {
		return xmltree.Element{}
	}
	return xmltree.New("path", vias...)
}

func (e *Error) element() xmltree.Element {
	element := xmltree.New(e.Kind).With("unsupportedProfiles", strings.Join(e.profiles, " "))
	if message := oneLine(e.Message); message != "" {
		element = element.With("message", message).With("xml:lang", "en")
	}
	return element
}

var warningText = map[string]string{
	DefaultMappingReturned: "No PSAP is known for this location, so this is the default one",
	ServiceSubstitution:    "The service is not offered at this location, so this is a broader one",
}

func warnings(kinds []string, source string) xmltree.Element {
	var all []xmltree.Element
	for _, kind := range kinds {
		all = append(all, (&Error{Kind: kind, Message: warningText[kind]}).element())
	}
	if all == nil {
		return xmltree.Element{}
	}
	return xmltree.New("warnings", all...).With("source", source)
}

var dialString = regexp.MustCompile(`^[0-9*#]+$`)

// element returns the <mapping>. Its source is this server, unless the mapping came from another one.
func (m Mapping) element(server string, byValue bool) xmltree.Element {
	// The display name is optional, but Kamailio 5.6 crashes without one. Its language is unknown, so it is "und".
	children := []xmltree.Element{xmltree.Text("displayName", cmp.Or(oneLine(m.Name), m.Service)).With("xml:lang", "und"), xmltree.Text("service", m.Service)}
	if len(m.Regions) > 0 && byValue {
		children = append(children, m.Regions[0].element())
	} else if len(m.Regions) > 0 {
		children = append(children, xmltree.New("serviceBoundaryReference").With("source", server).With("key", m.Regions[0].Key()))
	}
	var schemes []string
	for _, uri := range m.URIs {
		if scheme, _, _ := strings.Cut(uri, ":"); !slices.Contains(schemes, scheme) { // Only one URI of each scheme is allowed (§5.8).
			schemes = append(schemes, scheme)
			children = append(children, xmltree.Text("uri", uri))
		}
	}
	children = append(children, xmltree.Text("serviceNumber", dialString.FindString(m.Number)))
	expires := m.Expires.UTC().Format(time.RFC3339)
	if m.NoCache {
		expires = "NO-CACHE"
	} else if m.Expires.IsZero() {
		expires = "NO-EXPIRATION"
	}
	return xmltree.New("mapping", children...).With("expires", expires).With("lastUpdated", m.Updated.UTC().Format(time.RFC3339)).
		With("source", cmp.Or(serverName.FindString(m.Source), server)).With("sourceId", cmp.Or(m.SourceID, "unknown"))
}

// element returns the <serviceBoundary>. It leaves out a polygon's holes, which the shape profile cannot express.
func (r Region) element() xmltree.Element {
	if r.Polygon == nil {
		return xmltree.New("serviceBoundary", pidf.Address(r.Address)).With("profile", civicProfile)
	}
	ring := r.Polygon[0].Clone()
	if ring.Orientation() == orb.CW { // RFC 5491 §5.1 requires counter-clockwise order.
		ring.Reverse()
	}
	numbers := make([]string, 0, 2*len(ring))
	for _, p := range ring {
		numbers = append(numbers, strconv.FormatFloat(p.Lat(), 'f', -1, 64), strconv.FormatFloat(p.Lon(), 'f', -1, 64))
	}
	exterior := xmltree.New("gml:exterior", xmltree.New("gml:LinearRing", xmltree.Text("gml:posList", strings.Join(numbers, " "))))
	return xmltree.New("serviceBoundary", xmltree.New("gml:Polygon", exterior).With("srsName", "urn:ogc:def:crs:EPSG::4326")).With("profile", geodeticProfile)
}

// Key identifies a region, and changes whenever the region does (§5.6).
func (r Region) Key() string {
	sum := sha256.New()
	for name, value := range r.Address.Elements() {
		fmt.Fprintf(sum, "%s=%q", name, value)
	}
	for _, ring := range r.Polygon {
		_ = binary.Write(sum, binary.BigEndian, ring) // Writing to a hash cannot fail.
	}
	return hex.EncodeToString(sum.Sum(nil)[:16])
}

// validation returns the <locationValidation>, if the query asked for it. It never reports an element as valid, because
// boundaries and rules cannot show that an address exists.
func validation(q Query, invalid []string) xmltree.Element {
	var rejected, unchecked []string
	for name := range q.Address.Elements() {
		if slices.Contains(invalid, name) {
			rejected = append(rejected, name)
		} else {
			unchecked = append(unchecked, name)
		}
	}
	if !q.Validate || rejected == nil && unchecked == nil {
		return xmltree.Element{}
	}
	return xmltree.New("locationValidation", xmltree.Text("invalid", strings.Join(rejected, " ")), xmltree.Text("unchecked", strings.Join(unchecked, " ")))
}
