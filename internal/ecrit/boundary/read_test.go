package boundary

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/paulmach/orb"
	"golang.org/x/text/encoding/unicode"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

const (
	sample = "testdata/psaps.geojson"
	square = `{"type":"Polygon","coordinates":[[[0,0],[1,0],[1,1],[0,1],[0,0]]]}`
	uri    = `"ServiceURI":"sip:a@example.org"`
)

func collection(properties, geometry string) string {
	return fmt.Sprintf(`{"type":"FeatureCollection","features":[{"type":"Feature","properties":{%s},"geometry":%s}]}`, properties, geometry)
}

func polygon(rings string) string { return `{"type":"Polygon","coordinates":` + rings + `}` }

func read(t *testing.T, text string) (s Set) {
	t.Helper()
	testenv.Check(t, s.Read("f.geojson", strings.NewReader(text)))
	return s
}

func summary(s Set) (text string) {
	for _, b := range s.Boundaries {
		text += fmt.Sprintln(b.Name, b.Service, b.URI, b.Number, b.Effective.Format(time.DateOnly), b.Expire.Format(time.DateOnly), len(b.Parts))
	}
	return text
}

const sampleSummary = `Cañon County urn:service:sos sip:county@example.org 911 2020-01-31 0001-01-01 1
Island Fire urn:service:sos.fire sip:fire@example.org  0001-01-01 2099-12-31 2
`

func TestFilesAsPeopleSaveThem(t *testing.T) {
	raw, err := os.ReadFile(sample)
	testenv.Check(t, err)
	text := string(raw)
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	testenv.Check(t, err)
	for name, variant := range map[string]string{
		"clean":        text,
		"BOM":          "\uFEFF" + text,
		"UTF-16":       wide,
		"field names":  strings.NewReplacer("DsplayName", "dsplayname", "ServiceURI", "SERVICE_URI", "ServiceURN", " serviceurn").Replace(text),
		"padding":      strings.NewReplacer(`"sip:`, `" SIP:`, `"911"`, "911").Replace(text),
		"GDAL's date":  strings.Replace(text, "2020-01-31T00:00:00Z", "2020/01/31 00:00:00+00", 1),
		"Esri's date":  strings.Replace(text, `"2020-01-31T00:00:00Z"`, "1580428800000", 1),
		"an altitude":  strings.Replace(text, "[-104, 39]", "[-104, 39, 1600]", 1),
		"an open ring": strings.Replace(text, ", [170, -10]]]]", "]]]", 1),
		"NAD83":        strings.Replace(text, "{", `{"crs":{"type":"name","properties":{"name":"urn:ogc:def:crs:EPSG::4269"}},`, 1),
	} {
		if got := summary(read(t, variant)); got != sampleSummary {
			t.Errorf("%s: got\n%s", name, got)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	named := `"DsplayName":"Elm",` + uri
	for text, want := range map[string]string{
		"":                                "empty or cut short",
		"name,uri\n":                      "not GeoJSON",
		"SQLite format 3\x00":             "a GeoPackage",
		`{"type":"Topology"}`:             "no features",
		`{"spatialReference":{}}`:         "Esri JSON",
		`{"features":[3]}`:                "feature 1: not GeoJSON",
		collection(uri, square)[:90]:      "feature 1: the file is empty or cut short",
		collection(uri, square) + "]":     "invalid character",
		collection(`"psap":"x"`, square):  `feature 1: has no ServiceURI, the SIP URI of its PSAP; its fields are "psap"`,
		collection(`"uri":"TBD"`, square): `"TBD" is not a SIP URI`,

		`{"crs":{"properties":{"name":"urn:ogc:def:crs:EPSG::3857"}}}`:            `EPSG::3857", a projected system`,
		collection(named, polygon("[[[500000,4400000],[1,0],[1,1]]]")):            `feature 1 ("Elm"): [500000, 4400000] is not in degrees, so the file is in a projected system`,
		collection(uri, polygon("[[[40,-105],[1,0],[1,1]]]")):                     "longitude first",
		collection(uri, polygon("[[[0],[1,0],[1,1]]]")):                           "not a position",
		collection(uri, polygon("[[[0,null],[1,0],[1,1]]]")):                      "not a position",
		collection(uri, polygon("[[null,[1,0],[1,1]]]")):                          "not a position",
		collection(uri, polygon("[[[0,0],[1,0]]]")):                               "fewer than three corners",
		collection(uri, `{"type":"Point","coordinates":[0,0]}`):                   `"Point", not a Polygon`,
		collection(uri+`,"serviceuri":"sip:b@example.org"`, square):               "given twice",
		collection(uri+`,"Expire":"01/02/2027"`, square):                          `Expire "01/02/2027" is not a date with the year first`,
		collection(uri+`,"Expire":20270102`, square):                              "is not a date",
		collection(uri+`,"ServiceURN":"brigade"`, square):                         "is not a service",
		collection(uri+",\"DsplayName\":\"Ca\xf1on\"", square):                    "save the file as UTF-8",
		collection(uri+`,"Effective":"2027-01-02","Expire":"2026-01-02"`, square): "before its Effective",
	} {
		if err := new(Set).Read("f.geojson", strings.NewReader(text)); err == nil || !strings.HasPrefix(err.Error(), "f.geojson: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestSkippedFeaturesAreReported(t *testing.T) {
	for text, want := range map[string]string{
		`{"features":[]}`:       "holds no boundaries",
		collection(uri, "null"): "left out 1 of 1 features; feature 1 has no geometry",
		collection(uri+`,"ServiceURN":"urn:service:counseling"`, square): "no caller can ask for",
	} {
		if s := read(t, text); len(s.Boundaries) > 0 || !strings.Contains(strings.Join(s.Warnings, ""), want) {
			t.Errorf("%s: got %q, want %q", text, s.Warnings, want)
		}
	}
}

func TestLimits(t *testing.T) {
	long := io.MultiReader(strings.NewReader(`{"features":[{"x":"`), bytes.NewReader(bytes.Repeat([]byte("x"), 2*maxFeatureSize)))
	if err := new(Set).Read("f", long); err == nil || !strings.Contains(err.Error(), "feature 1: longer than the limit of 32 MB") {
		t.Error(err)
	}
	if err := (&Set{points: maxPoints}).ReadFile(sample); err == nil || !strings.Contains(err.Error(), "limit of 5000000 points") {
		t.Error(err)
	}
}

// The states are not PSAP areas, but they are real shapes: Brandenburg has a hole, and Mecklenburg-Vorpommern has islands.
func TestGermanStates(t *testing.T) {
	text, err := os.ReadFile(testenv.Corpus(t, "sites/de-bundeslaender-3_mittel.geo.json"))
	testenv.Check(t, err)
	index := NewIndex(read(t, strings.ReplaceAll(string(text), `"name"`, uri+`,"name"`)).Boundaries)
	for point, want := range map[orb.Point]string{
		{13.40, 52.52}: "Berlin", {13.06, 52.39}: "Brandenburg", {8.80, 53.08}: "Bremen", {13.40, 54.40}: "Mecklenburg-Vorpommern", {11.58, 48.14}: "Bayern", {2.35, 48.86}: "",
	} {
		if got := names(index.At(point)); got != want {
			t.Errorf("%v: got %q, want %q", point, got, want)
		}
	}
}

// The command is the one in docs/configure/psap.md, on NENA's template with a feature added.
func TestConvertedGeoPackage(t *testing.T) {
	template, err := os.ReadFile(testenv.Corpus(t, "sites/NG911_GISDataModelTemplate_v3.0.gpkg"))
	testenv.Check(t, err)
	testenv.Program(t, "ogr2ogr")
	t.Chdir(t.TempDir())
	testenv.Check(t, os.WriteFile("ng911.gpkg", template, 0o600))
	testenv.Check(t, os.WriteFile("one.geojson", []byte(collection(uri+`,"DiscrpAgID":"a","DateUpdate":"2026-01-01T00:00:00Z","NGUID":"n","Agency_ID":"a",
		"AVcard_URI":"v","DsplayName":"Elm","ServiceURN":"urn:emergency:service:sos.psap","Effective":"2026-02-03T00:00:00Z"`, square)), 0o600))
	for _, command := range []string{
		"ogr2ogr -append -nln PsapPolygon -nlt MULTIPOLYGON ng911.gpkg one.geojson",
		"ogr2ogr -t_srs EPSG:3857 projected.gpkg ng911.gpkg PsapPolygon",
		"ogr2ogr projected.geojson projected.gpkg PsapPolygon",
		convertCommand + " psaps.geojson ng911.gpkg PsapPolygon",
		convertCommand + " back.geojson projected.gpkg PsapPolygon",
	} {
		words := strings.Fields(command)
		if output, err := exec.Command(words[0], words[1:]...).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", command, err, output)
		}
	}
	for _, name := range []string{"psaps.geojson", "back.geojson"} {
		var s Set
		testenv.Check(t, s.ReadFile(name))
		if got := summary(s); got != "Elm urn:service:sos sip:a@example.org  2026-02-03 0001-01-01 1\n" || names(NewIndex(s.Boundaries).At(orb.Point{0.5, 0.5})) != "Elm" {
			t.Errorf("%s: got %s", name, got)
		}
	}
	for name, want := range map[string]string{"projected.geojson": "a projected system", "ng911.gpkg": "a GeoPackage"} {
		if err := new(Set).ReadFile(name); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func FuzzRead(f *testing.F) {
	text, err := os.ReadFile(sample)
	testenv.Check(f, err)
	f.Add(text)
	f.Add([]byte(`{"properties":{` + uri + `},"geometry":{"type":"GeometryCollection","geometries":[` + square + `]}}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		var s Set
		if s.Read("f", bytes.NewReader(text)) != nil {
			return
		}
		index := NewIndex(s.Boundaries)
		for _, b := range s.Boundaries {
			if inside := b.Parts[0].Inside(); !IsSIP(b.URI) || b.Parts[0].Contains(inside) && len(index.At(inside)) == 0 {
				t.Errorf("%v has the URI %q, or is not found at %v", b, b.URI, inside)
			}
		}
	})
}
