// Package pidf reads and writes locations as PIDF-LO, the Presence Information Data Format Location Object (RFC 4119,
// 5139, 5491 and 7459). This is the XML that carries a caller's location in SIP and in HELD.
package pidf

import (
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/emsvc/emsvc/internal/util/xmltree"
	"github.com/emsvc/emsvc/location"
)

const (
	namespace = "urn:ietf:params:xml:ns:pidf"
	wgs84     = "urn:ogc:def:crs:EPSG::4326"
	wgs84in3D = "urn:ogc:def:crs:EPSG::4979"
	metres    = "urn:ogc:def:uom:EPSG::9001"
)

// Document says where one caller is.
type Document struct {
	Entity   string // It is a pres: URI.
	DeviceID string // It is a URI.
	Time     time.Time
	Place    location.Location
	Method   string
	// Claim is the position that the device reports for itself. It is unverified.
	Claim      location.Position
	ProvidedBy xmltree.Element
	// Only, if set, limits the document to the listed types, [Civic] and [Geodetic], in the listed order.
	Only []string
}

// These are the location types, as HELD names them.
const (
	Civic    = "civic"
	Geodetic = "geodetic"
)

// IsZero reports whether the document has no location.
func (d Document) IsZero() bool { return d.Place.IsZero() && !d.Claim.Known() }

// Encode returns the XML.
func (d Document) Encode() []byte { return d.Element().Document() }

// Element returns the presence element.
func (d Document) Element() xmltree.Element {
	timestamp := xmltree.Text("dm:timestamp", d.Time.UTC().Format(time.RFC3339))
	device := func(id string, info ...xmltree.Element) xmltree.Element {
		return xmltree.New("dm:device", d.geopriv(d.Method, info), xmltree.Text("dm:deviceID", d.DeviceID), timestamp).With("id", id)
	}
	// Each location type gets an element of its own. The PSAP routes on the first (RFC 5491 §3, rules 2 and 8).
	var civic, geodetic, claim xmltree.Element
	if d.Place.Civic != (location.Civic{}) {
		civic = device("civic", Address(d.Place.Civic))
	}
	if d.Place.Known() {
		geodetic = device("geodetic", Shape(d.Place.Position), confidence(d.Place.Position))
	}
	// A <person> ranks below any <device>, so an unverified claim cannot move the call to another PSAP.
	if d.Claim.Known() {
		claim = xmltree.New("dm:person", d.geopriv("Manual", []xmltree.Element{Shape(d.Claim), confidence(d.Claim)}),
			xmltree.Text("dm:note", "Unverified: claimed by the caller's device"), timestamp).With("id", "claim")
	}
	elements := []xmltree.Element{civic, geodetic, claim}
	if d.Place.Street == "" && d.Place.Landmark == "" {
		elements[0], elements[1] = geodetic, civic
	}
	if len(d.Only) > 0 {
		elements = []xmltree.Element{civic, geodetic, claim}
		if d.Only[0] == Geodetic {
			elements[0], elements[1] = geodetic, civic
		}
		if !slices.Contains(d.Only, Civic) {
			elements = []xmltree.Element{geodetic, claim}
		} else if !slices.Contains(d.Only, Geodetic) {
			elements = elements[:1]
		}
	}
	return Declare(xmltree.New("presence", elements...).With("xmlns", namespace).
		With("xmlns:dm", namespace+":data-model").With("xmlns:gp", namespace+":geopriv10").
		With("xmlns:gbp", namespace+":geopriv10:basicPolicy").With("xmlns:con", "urn:ietf:params:xml:ns:geopriv:conf")).
		With("entity", d.Entity)
}

func (d Document) geopriv(method string, info []xmltree.Element) xmltree.Element {
	var providedBy xmltree.Element
	if !d.ProvidedBy.IsZero() { // The schema forbids an empty <provided-by>.
		providedBy = xmltree.New("gp:provided-by", d.ProvidedBy)
	}
	return xmltree.New("gp:geopriv",
		xmltree.New("gp:location-info", info...),
		// The PSAP must be allowed to pass the location on to the responders.
		xmltree.New("gp:usage-rules", xmltree.Text("gbp:retransmission-allowed", "true")),
		xmltree.Text("gp:method", method),
		providedBy)
}

// Declare adds to e the prefixes that [Address] and [Shape] use.
func Declare(e xmltree.Element) xmltree.Element {
	return e.With("xmlns:ca", namespace+":geopriv10:civicAddr").
		With("xmlns:gml", "http://www.opengis.net/gml").With("xmlns:gs", "http://www.opengis.net/pidflo/1.0")
}

// Address returns a <civicAddress>, or the zero element for an empty address.
func Address(c location.Civic) xmltree.Element {
	const usual = 8
	elements := make([]xmltree.Element, 0, usual)
	for name, value := range c.Elements() {
		elements = append(elements, xmltree.Text("ca:"+name, value))
	}
	if len(elements) == 0 {
		return xmltree.Element{}
	}
	return xmltree.New("ca:civicAddress", elements...)
}

// Shape returns a point, a circle or a sphere, or the zero element for an unknown position.
func Shape(p location.Position) xmltree.Element {
	if !p.Known() {
		return xmltree.Element{}
	}
	centre, system, round := number(*p.Latitude, 1e7)+" "+number(*p.Longitude, 1e7), wgs84, "gs:Circle"
	if p.Altitude != nil {
		centre, system, round = centre+" "+number(*p.Altitude, 100), wgs84in3D, "gs:Sphere"
	}
	pos := xmltree.Text("gml:pos", centre)
	if p.Radius == 0 {
		return xmltree.New("gml:Point", pos).With("srsName", system)
	}
	return xmltree.New(round, pos, xmltree.Text("gs:radius", number(p.Radius, 100)).With("uom", metres)).With("srsName", system)
}

// confidence returns the element that must accompany every shape but a point (RFC 7459 §4.1).
func confidence(p location.Position) xmltree.Element {
	if p.Radius == 0 {
		return xmltree.Element{}
	}
	return xmltree.Text("con:confidence", "unknown")
}

// number formats v rounded to a multiple of 1/scale.
func number(v, scale float64) string {
	return strconv.FormatFloat(math.Round(v*scale)/scale, 'f', -1, 64)
}
