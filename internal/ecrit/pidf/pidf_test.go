package pidf

import (
	"bytes"
	"encoding/xml"
	"os/exec"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/util/xmltree"
	"github.com/emsvc/emsvc/location"
)

const markup = `R&D "Süd" </ca:ROOM><ca:A3>]]>`

var (
	point  = location.Position{Latitude: new(-33.8570095), Longitude: new(1e-7)}
	raised = location.Position{Latitude: new(1.0), Longitude: new(2.0), Altitude: new(-3.5)}
	circle = location.Position{Latitude: new(1.0), Longitude: new(2.0), Radius: 30}
	sphere = location.Position{Latitude: new(1.0), Longitude: new(2.0), Altitude: new(3.0), Radius: 0.5}
)

func document(c location.Civic, p, claim location.Position) Document {
	return Document{
		Entity: "pres:a@example.org", DeviceID: "mac:020000000001", Time: time.Date(2026, 1, 2, 12, 0, 0, 0, time.FixedZone("", 3600)),
		Place: location.Location{Civic: c, Position: p}, Method: "Wiremap", Claim: claim,
	}
}

func TestValidAgainstTheSchemas(t *testing.T) {
	xmllint, schema := testenv.Program(t, "xmllint"), testenv.Corpus(t, "schemas/pidf-lo.xsd")
	var all location.Civic
	for _, field := range reflect.ValueOf(&all).Elem().Fields() {
		field.SetString(markup)
	}
	all.Country = "DE"
	var none location.Position
	provided := document(all, circle, sphere)
	provided.ProvidedBy = xmltree.New("EmergencyCallDataReference").With("xmlns", "urn:ietf:params:xml:ns:EmergencyCallData").
		With("purpose", "EmergencyCallData.ProviderInfo").With("ref", "https://example.org/?a&b")
	for name, d := range map[string]Document{
		"nothing":      document(location.Civic{}, none, none),
		"address":      document(all, none, none),
		"points":       document(location.Civic{}, point, raised),
		"only a claim": document(location.Civic{}, none, circle),
		"provider":     provided,
	} {
		lint := exec.Command(xmllint, "--nonet", "--noout", "--schema", schema, "-")
		lint.Stdin = bytes.NewReader(d.Encode())
		if output, err := lint.CombinedOutput(); err != nil {
			t.Errorf("%s: %v\n%s", name, err, output)
		}
	}
}

// summary returns a line for each <device> and <person>, parsed independently of this package's reader.
func summary(t *testing.T, d Document) (lines []string) {
	var presence struct {
		Holders []struct {
			XMLName xml.Name
			Method  string `xml:"geopriv>method"`
			Time    string `xml:"timestamp"`
			Info    struct {
				Confidence string `xml:"urn:ietf:params:xml:ns:geopriv:conf confidence"`
				Place      struct {
					XMLName xml.Name
					System  string   `xml:"srsName,attr"`
					Values  []string `xml:",any"`
				} `xml:",any"`
			} `xml:"geopriv>location-info"`
		} `xml:",any"`
	}
	testenv.Check(t, xml.Unmarshal(d.Encode(), &presence))
	for _, h := range presence.Holders {
		if h.Time != "2026-01-02T11:00:00Z" {
			t.Errorf("timestamp %q", h.Time)
		}
		loc := h.Info.Place
		words := []string{h.XMLName.Local, h.Method, loc.XMLName.Local, strings.TrimPrefix(loc.System, "urn:ogc:def:crs:EPSG::"), strings.Join(loc.Values, "|"), h.Info.Confidence}
		lines = append(lines, strings.Join(strings.Fields(strings.Join(words, " ")), " "))
	}
	return lines
}

func TestPlacesComeInTheOrderToRouteOn(t *testing.T) {
	for name, c := range map[string]struct {
		document Document
		want     []string
	}{
		"a street before a position": {document(location.Civic{Street: "Main", Room: markup}, circle, point), []string{
			"device Wiremap civicAddress Main|" + markup, "device Wiremap Circle 4326 1 2|30 unknown", "person Manual Point 4326 -33.8570095 0.0000001",
		}},
		"a position before a mere city": {document(location.Civic{City: "Köln"}, raised, sphere), []string{
			"device Wiremap Point 4979 1 2 -3.5", "device Wiremap civicAddress Köln", "person Manual Sphere 4979 1 2 3|0.5 unknown",
		}},
	} {
		if diff := cmp.Diff(c.want, summary(t, c.document)); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}
