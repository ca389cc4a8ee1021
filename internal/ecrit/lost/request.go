package lost

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"io"
	"regexp"
	"slices"

	"github.com/emsvc/emsvc/internal/ecrit/pidf"
	"github.com/emsvc/emsvc/internal/util/xmltree"
	"github.com/emsvc/emsvc/location"
)

const findService, listServices, listByLocation, getBoundary = "findService", "listServices", "listServicesByLocation", "getServiceBoundary"

type request struct {
	kind string
	Query
	locationID, key string
	byValue         bool
}

type locationXML struct {
	ID      string `xml:"id,attr"`
	Profile string `xml:"profile,attr"`
	pidf.Info
}

type requestXML struct {
	XMLName   xml.Name
	Validate  string        `xml:"validateLocation,attr"`
	Boundary  string        `xml:"serviceBoundary,attr"`
	Key       string        `xml:"key,attr"`
	Locations []locationXML `xml:"location"`
	Service   string        `xml:"service"`
	Path      []struct {
		Source string `xml:"source,attr"`
	} `xml:"path>via"`
}

func readRequest(from io.Reader) (request, *Error) {
	var document requestXML
	if err := xmltree.Decode(from, maxRequest, &document); err != nil {
		return request{}, &Error{Kind: BadRequest, Message: err.Error()}
	}
	r := request{kind: document.XMLName.Local, key: oneLine(document.Key), byValue: oneLine(document.Boundary) == "value"}
	r.Service, r.Validate = oneLine(document.Service), slices.Contains([]string{"true", "1"}, oneLine(document.Validate))
	for _, via := range document.Path {
		if source := oneLine(via.Source); serverName.MatchString(source) {
			r.Path = append(r.Path, source)
		}
	}
	switch r.kind {
	case listServices, getBoundary:
		return r, nil
	case findService, listByLocation:
		problem := r.locate(document.Locations)
		return r, problem
	}
	return r, &Error{Kind: BadRequest, Message: fmt.Sprintf("<%.32s> is not a LoST request", r.kind)}
}

var nameToken = regexp.MustCompile(`^[\w.:-]+$`)

// locate sets the request's address or area from the first location whose profile is supported (§12.1).
func (r *request) locate(locations []locationXML) *Error {
	if len(locations) == 0 {
		return &Error{Kind: BadRequest, Message: "there is no location"}
	}
	unknown := &Error{Kind: ProfileUnrecognized, Message: "the profiles known here are civic and geodetic-2d"}
	for _, l := range locations {
		profile := oneLine(l.Profile)
		if !slices.Contains([]string{civicProfile, geodeticProfile, "geodetic-3d", ""}, profile) {
			unknown.profiles = append(unknown.profiles, cmp.Or(nameToken.FindString(profile), "unreadable"))
			continue
		}
		r.locationID = oneLine(l.ID)
		areas, err := l.Areas()
		if profile != civicProfile && err != nil {
			// SRSInvalid would be more exact, but the RFC's own grammar does not admit it.
			return &Error{Kind: LocationInvalid, Message: err.Error()}
		}
		if profile != civicProfile && len(areas) > 0 {
			r.Area = areas[0]
		} else {
			r.Address, _ = l.Civic()
			if r.Address == (location.Civic{}) {
				return &Error{Kind: LocationInvalid, Message: "the location holds no address or shape of its profile"}
			}
		}
		if err := r.Place().Check(); err != nil {
			return &Error{Kind: LocationInvalid, Message: err.Error()}
		}
		return nil
	}
	return unknown
}

// encode returns a findService request, which asks for the boundary by value or by reference. An area is sent as its
// centre, so that there is only one mapping.
func (q Query) encode(byValue bool) []byte {
	point := location.Position{Latitude: q.Area.Centre.Latitude, Longitude: q.Area.Centre.Longitude}
	loc := xmltree.New("location", pidf.Shape(point)).With("id", "place").With("profile", geodeticProfile)
	if !point.Known() {
		loc = xmltree.New("location", pidf.Address(q.Address)).With("id", "place").With("profile", civicProfile)
	}
	root := document(findService, loc, xmltree.Text("service", q.Service), path(q.Path)).With("recursive", "true")
	if q.Validate {
		root = root.With("validateLocation", "true")
	}
	if byValue {
		root = root.With("serviceBoundary", "value")
	}
	return root.Document()
}
