package pidf

import (
	"bytes"
	"errors"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/util/xmltree"
	"github.com/emsvc/emsvc/location"
)

func TestReadsTheRFCExamples(t *testing.T) {
	// Each position is a latitude, a longitude and a radius.
	hexagon := [3]float64{43.269, -73.272, 18_080}
	positions := map[string][3]float64{
		"rfc5491-s3.2": {-43.5723, 153.2176, 0}, "rfc5491-s5.2.1": {-34.407, 150.883, 0}, "rfc5491-s5.2.1-2": {-34.407, 150.883, 0},
		"rfc5491-s5.2.2": hexagon, "rfc5491-s5.2.2-2": hexagon, "rfc5491-s5.2.3": {42.5463, -73.2512, 850},
		"rfc5491-s5.2.4": {42.5463, -73.2512, 1275}, "rfc5491-s5.2.5": {-43.5422, 153.2416, 752}, "rfc5491-s5.2.6": {42.5463, -73.2512, 850},
		"rfc5491-s5.2.7": {42.5463, -73.2512, 7.7}, "rfc5491-s5.2.8": {42.6068, -73.2982, 6913}, "rfc6442-s5.1": {32.8673, -97.1605, 0},
		"rfc6442-s5.2": {32.8673, -97.1605, 0}, "rfc7459-s6.4": {42.5463, -73.2512, 850},
	}
	cities := map[string]string{"rfc5491-s3.4": "Wollongong", "rfc7852-s7": "Wilmington"}
	paths, _ := filepath.Glob(testenv.Corpus(t, "examples/pidf-lo/*.xml"))
	if len(paths) != len(positions)+len(cities) {
		t.Fatalf("%d examples", len(paths))
	}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		testenv.Check(t, err)
		name := strings.TrimSuffix(filepath.Base(path), ".xml")
		got, err := Read(bytes.NewReader(text))
		if want, known := positions[name]; err != nil || got.City != cities[name] || got.Known() != known ||
			known && (math.Hypot(*got.Latitude-want[0], *got.Longitude-want[1]) > 0.001 || math.Abs(got.Radius-want[2]) > want[2]/100) {
			t.Errorf("%s: got %v within %.0f m, %v", name, got, got.Radius, err)
		}
	}
}

func TestReadsWithinHELD(t *testing.T) {
	for _, name := range []string{"rfc5985-s10.1", "rfc5985-s10.3", "rfc6753-s5"} {
		text, err := os.ReadFile(testenv.Corpus(t, "examples/held/"+name+"-locationResponse.xml"))
		testenv.Check(t, err)
		var response struct {
			Presence Presence `xml:"presence"`
		}
		testenv.Check(t, xmltree.Decode(bytes.NewReader(text), MaxSize, &response))
		if loc, err := response.Presence.Location(); err != nil || loc.IsZero() {
			t.Errorf("%s: %v", name, err)
		}
	}
}

var written = Document{Entity: "pres:a@example.org", Claim: location.Position{Latitude: new(1.0), Longitude: new(2.0)}, Place: location.Location{
	Civic:    location.Civic{Country: "DE", City: "Köln", Street: `A & <B> "C"`, Room: "007"},
	Position: location.Position{Latitude: new(50.9), Longitude: new(6.9), Altitude: new(55.5), Radius: 20},
}}

func TestReadsWhatItWrites(t *testing.T) {
	got, err := Read(bytes.NewReader(written.Encode()))
	if difference := cmp.Diff(written.Place, got); err != nil || difference != "" {
		t.Error(err, difference)
	}
}

func presence(info string) string {
	return "<presence><tuple><status><geopriv><location-info>" + info + "</location-info></geopriv></status></tuple></presence>"
}

func TestReadsOddShapes(t *testing.T) {
	const band = `<ArcBand><pos>0 0</pos><innerRadius>0</innerRadius><outerRadius>222639</outerRadius><startAngle uom="urn:ogc:def:uom:EPSG::9101">0</startAngle>` +
		`<openingAngle uom="urn:ogc:def:uom:EPSG::9101">3.14159265</openingAngle></ArcBand>`
	for info, want := range map[string][2]float64{
		"<location><Point><coordinates>1.5, 2.5</coordinates></Point></location>":                                       {1.5, 2.5},
		"<Polygon><exterior><LinearRing><posList>0 179 0 -177 2 -177 2 179</posList></LinearRing></exterior></Polygon>": {1, -179},
		band: {0, 1},
	} {
		if got, err := Read(strings.NewReader(presence(info))); err != nil || math.Hypot(*got.Latitude-want[0], *got.Longitude-want[1]) > 1e-4 {
			t.Errorf("%s: got %v, %v", info, got, err)
		}
	}
}

func TestRefusesWhatIsNoLocation(t *testing.T) {
	for text, want := range map[string]string{
		`<error code="locationUnknown"/>`:                                      "not a PIDF-LO",
		presence(""):                                                           "no location",
		presence("<Point><pos>NaN 0</pos></Point>"):                            "not a number",
		presence("<Point><pos>-105 40</pos></Point>"):                          "within ±90",
		presence("<Circle><pos>1 2</pos></Circle>"):                            "not a number",
		presence(`<Point srsName="EPSG:3857"><pos>1 2</pos></Point>`):          "not WGS 84",
		presence(`<Circle><pos>1 2</pos><radius uom="ft">9</radius></Circle>`): "metres",
		presence("<Polygon><exterior><LinearRing/></exterior></Polygon>"):      "three corners",
		presence("<civicAddress><country>Germany</country></civicAddress>"):    "ISO 3166",
	} {
		if _, err := Read(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
	if _, err := Read(strings.NewReader(presence(strings.Repeat(" ", MaxSize)))); !errors.Is(err, xmltree.ErrTooBig) {
		t.Error(err)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(string(written.Encode()))
	f.Add(presence("<Prism><base><Polygon><exterior><LinearRing><posList>0 1 0 2 2 2</posList></LinearRing></exterior></Polygon></base></Prism>"))
	f.Add(presence("<Ellipse><pos>1 2</pos><semiMajorAxis>9</semiMajorAxis><semiMinorAxis>0</semiMinorAxis><orientation>4</orientation></Ellipse>"))
	f.Fuzz(func(t *testing.T, text string) {
		if loc, err := Read(strings.NewReader(text)); err == nil && (loc.IsZero() || loc.Check() != nil) {
			t.Errorf("read %v, which cannot be sent on", loc)
		}
	})
}
