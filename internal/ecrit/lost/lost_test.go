package lost

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/ecrit/pidf"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
)

func describe(text []byte) string {
	if r, problem := readRequest(bytes.NewReader(text)); problem == nil {
		return fmt.Sprint(r.kind, " ", strings.TrimPrefix(r.Service, "urn:service:"), r.key, " at ", r.Place(), " ", r.Validate)
	}
	a, err := readAnswer(bytes.NewReader(text))
	if err != nil {
		return err.Error()
	} else if len(a.Mappings) == 0 {
		return fmt.Sprintf("%d services, %d regions, %s", len(a.Services), len(a.Regions), a.redirect)
	}
	m := a.Mappings[0]
	return fmt.Sprint(m.Name, " ", m.URIs[0], " ", m.Number, " ", m.Expires.Year(), len(m.Regions), a.Invalid, a.Warnings)
}

func TestReadsTheRFCExamples(t *testing.T) {
	const (
		nypd, munich = "New York City Police Department sip:nypd@example.com 911 2007 ", "Muenchen Polizei-Abteilung sip:munich-police@example.com 110 2007 "
		point, civic = "findService sos.police at (37.775, -122.422) false", "findService sos.police at 6, Munich, Bavaria 81675, DE "
	)
	want := map[string]string{
		"s8.2.1-findService": point, "s8.2.1-findServiceResponse": nypd + "1 [] []",
		"s8.2.2-findService": civic + "false", "s8.2.2-findServiceResponse": munich + "1 [] []",
		"s8.3.5-findService": civic + "true", "s8.3.5-findServiceResponse": munich + "1 [PC] []",
		"s9-findService": point, "s9-findServiceResponse": nypd + "0 [] []",
		"s9-getServiceBoundary":              "getServiceBoundary 7214148E0433AFE2FA2D48003D31172E at location unknown false",
		"s9-getServiceBoundaryResponse":      "0 services, 1 regions, ",
		"s10-listServices":                   "listServices sos at location unknown false",
		"s10-listServicesResponse":           "9 services, 0 regions, ",
		"s11-listServicesByLocation":         "listServicesByLocation sos at (-34.407, 150.883) false",
		"s11-listServicesByLocationResponse": "9 services, 0 regions, ",
		"s12.1-findService":                  "findService sos.police at (42.656844, -73.348157) false",
		"s12.1-findServiceResponse":          nypd + "1 [] []",
		"s13.1-errors":                       "internalError: Software bug.",
		"s13.2-findServiceResponse":          nypd + "1 [] [defaultMappingReturned]",
		"s13.3-redirect":                     "0 services, 0 regions, eastpsap.example",
	}
	paths, _ := filepath.Glob(testenv.Corpus(t, "examples/lost/*.xml"))
	if len(paths) != len(want) {
		t.Fatalf("%d examples", len(paths))
	}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		testenv.Check(t, err)
		name := strings.TrimPrefix(strings.TrimSuffix(filepath.Base(path), ".xml"), "rfc5222-")
		if got := describe(text); got != want[name] {
			t.Errorf("%s:\n got %s\nwant %s", name, got, want[name])
		}
	}
}

var queries = []Query{
	{Service: "urn:service:sos", Address: location.Civic{Country: "DE", Street: `A & <B> "ü"`}, Validate: true, Path: []string{"a.test"}},
	{Service: "urn:service:sos.fire", Area: pidf.Area{Centre: location.Position{Latitude: new(1.0), Longitude: new(2.0), Altitude: new(3.0), Radius: 4}}},
}

func TestRequestsAreValid(t *testing.T) {
	xmllint, schema := testenv.Program(t, "xmllint"), testenv.Corpus(t, "schemas/lost.xsd")
	for _, q := range queries {
		lint := exec.Command(xmllint, "--nonet", "--noout", "--schema", schema, "-")
		lint.Stdin = bytes.NewReader(q.encode(true))
		if output, err := lint.CombinedOutput(); err != nil {
			t.Errorf("%v\n%s", err, output)
		}
	}
}

func TestABoundaryWithUnknownElementsIsNotUsed(t *testing.T) {
	a, err := readAnswer(strings.NewReader(`<findServiceResponse><mapping><serviceBoundary><civicAddress><country>US</country>
		<x:PN xmlns:x="urn:x">7</x:PN></civicAddress></serviceBoundary></mapping></findServiceResponse>`))
	if err != nil || len(a.Mappings[0].Regions) > 0 {
		t.Error(a, err)
	}
}

func FuzzRequest(f *testing.F) {
	for _, q := range queries {
		f.Add(q.encode(true))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		if r, problem := readRequest(bytes.NewReader(text)); problem == nil && r.kind == findService && (r.Place().IsZero() || r.Place().Check() != nil) {
			t.Errorf("took %v", r.Place())
		}
	})
}

func FuzzAnswer(f *testing.F) {
	f.Add([]byte(`<findServiceResponse><mapping expires="2027-01-01T00:00:00Z"><uri>sip:a@b</uri><serviceBoundary><Polygon><exterior><LinearRing>
		<posList>0 0 0 1 1 1</posList></LinearRing></exterior></Polygon></serviceBoundary></mapping><warnings><x/></warnings></findServiceResponse>`))
	f.Add([]byte(`<errors><notFound message="m"/></errors>`))
	f.Add([]byte(`<redirect target="a.test"/>`))
	f.Fuzz(func(t *testing.T, text []byte) {
		a, err := readAnswer(bytes.NewReader(text))
		if reported, ok := errors.AsType[*Error](err); ok && len(a.Mappings) > 0 {
			t.Errorf("%v came with a mapping", reported)
		}
		for _, m := range a.Mappings {
			if len(m.element("a.test", true).Document()) == 0 {
				t.Error("the mapping cannot be passed on")
			}
		}
	})
}
