package capxml_test

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/util/xmltree"
)

const flood = `<alert xmlns="urn:oasis:names:tc:emergency:cap:1.2">
<identifier>7</identifier><sender>river@example.org</sender><sent>2030-01-31T14:00:00-07:00</sent>
<status>Actual</status><msgType>Alert</msgType><scope>Public</scope><references/>
<info><event>Flood</event><severity>Severe</severity><headline>Flood</headline>
<area><areaDesc>Creek</areaDesc><polygon>40,-105 41,-105 41,-106 40,-105</polygon><circle>40,-105 2.5</circle></area></info>
</alert>`

func with(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(flood) }

func one(t testing.TB, document string) capxml.Alert {
	t.Helper()
	alerts, err := capxml.Read([]byte(document))
	if err != nil || len(alerts) != 1 {
		t.Fatalf("%d alerts, %v, from %.300s", len(alerts), err, document)
	}
	return alerts[0]
}

func same(t *testing.T, name string, want, got capxml.Alert) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.IgnoreFields(capxml.Alert{}, "Document")); diff != "" {
		t.Errorf("%s: %s", name, diff)
	}
}

func TestAgenciesAlertsAreRead(t *testing.T) {
	files, _ := filepath.Glob(testenv.Corpus(t, "examples/cap/*.xml"))
	if len(files) == 0 {
		t.Fatal("no examples")
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		testenv.Check(t, err)
		a := one(t, string(text))
		if len(a.Warnings) > 0 || (a.Type == capxml.TypeAlert) != (len(a.References) == 0) || a.Real() == strings.Contains(file, "rfc8876") {
			t.Errorf("%s: %s %s, references %v, warnings %v", file, a.Scope, a.Type, a.References, a.Warnings)
		}
		if latin := strings.Contains(file, "latin1"); latin && !strings.Contains(a.Infos[0].Headline, "Usulután") || !latin && !bytes.Equal(a.Document, text) {
			t.Errorf("%s: the document has changed", file)
		}
		same(t, file, a, one(t, string(a.Document)))
	}
}

func TestSpellingChangesNothing(t *testing.T) {
	prefixed := strings.NewReplacer("</", "</c:", "<", "<c:", ` xmlns="urn:oasis:names:tc:emergency:cap:1.2"`, "").Replace(flood)
	for name, document := range map[string]string{
		"1.1":           with("cap:1.2", "cap:1.1"),
		"no namespace":  with(` xmlns="urn:oasis:names:tc:emergency:cap:1.2"`, ""),
		"spaces":        with("</", "\r\n\t</", "41,-105 ", "41 , -105\n\n", "<polygon>", "<polygon>\n"),
		"open ring":     with(" 40,-105</p", "</p"),
		"empty":         with("<area>", "<expires/><area><polygon/><circle> </circle><geocode/>"),
		"case":          with("Actual", "actual", "Severe", "SEVERE"),
		"time":          with("14:00:00-07:00", "21:00:00.250Z"),
		"compact zone":  with("-07:00", "-0700"),
		"late prologue": "\n <?xml version='1.1' encoding='utf-16'?>" + flood,
		"envelope": `<EDXLDistribution xmlns="urn:oasis:names:tc:emergency:EDXL:DE:1.0" xmlns:c="urn:oasis:names:tc:emergency:cap:1.2">
			<distributionStatus>Actual</distributionStatus><contentObject><xmlContent><embeddedXMLContent>` + prefixed +
			`</embeddedXMLContent></xmlContent></contentObject></EDXLDistribution>`,
	} {
		a := one(t, document)
		same(t, name, one(t, flood), a)
		same(t, name+", again", a, one(t, string(a.Document)))
	}
	want := bulletin.Circle{Center: bulletin.Point{Latitude: 40, Longitude: -105}, Radius: 2500}
	if area := one(t, flood).Area(); len(area.Polygons) != 1 || area.Circles[0] != want {
		t.Errorf("area %+v", area)
	}
}

func TestEncodings(t *testing.T) {
	for _, c := range []struct {
		declared, headline string
		encoding           encoding.Encoding
	}{
		{"ISO-8859-1", "Crue à Orléans", charmap.ISO8859_1}, {"UTF-8", "Crue à Orléans", charmap.Windows1252},
		{"ISO-8859-1", "Crue à Orléans", unicode.UTF8BOM}, {"KOI8-R", "Паводок", charmap.KOI8R},
		{"Shift_JIS", "洪水", japanese.ShiftJIS}, {"ISO-2022-JP", "洪水", japanese.ISO2022JP},
		{"UTF-16", "洪水", unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)}, {"UTF-16BE", "洪水", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)},
		{"UTF-32", "洪水", utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)},
	} {
		document, err := c.encoding.NewEncoder().String(`<?xml version="1.0" encoding="` + c.declared + `"?>` + with("<headline>Flood", "<headline>"+c.headline))
		testenv.Check(t, err)
		if a := one(t, document); a.Infos[0].Headline != c.headline || !bytes.Contains(a.Document, []byte(`"UTF-8"`)) {
			t.Errorf("%s: %q", c.declared, a.Document)
		}
	}
}

func TestPastedTextIsRepaired(t *testing.T) {
	a := one(t, with("<headline>Flood", "<headline>R&D caf&eacute;\x1b&#27;&amp;&#233;<![CDATA[&]]>"))
	if got := a.Infos[0].Headline; got != "R&D café  &é&" {
		t.Errorf("headline %q", got)
	}
}

func TestReferences(t *testing.T) {
	for _, text := range []string{
		"a,1,2030-01-01T01:00:00+01:00 b c,2,2030-01-01T00:00:00Z", "\na, 1, 2030-01-01T00:00:00Z,\n b c,2,2030-01-01T00:00:00-00:00\n",
	} {
		got := one(t, with("<references/>", "<references>"+text+"</references>")).References
		if len(got) != 2 || got[0].String() != "a,1,2030-01-01T00:00:00-00:00" || got[1].String() != "b c,2,2030-01-01T00:00:00-00:00" {
			t.Errorf("%q: %v", text, got)
		}
	}
}

func TestAnAreaInDoubtIsEverywhere(t *testing.T) {
	for _, document := range []string{with("41,-106", "141,-106"), with("2.5", "NaN"), with("</area>", "</area><area><areaDesc>Town</areaDesc></area>"), with("</info>", "</info><info/>")} {
		if area := one(t, document).Area(); !area.Everywhere {
			t.Errorf("%+v from %s", area, document)
		}
	}
}

func TestAnAreaWithOnlyACodeIsNotRuledOutByAnothersShape(t *testing.T) {
	const code = "<geocode><valueName>SAME</valueName><value>008013</value></geocode>"
	farAway := bulletin.Place{Positions: []bulletin.Circle{{}}}
	if one(t, with("</area>", code+"</area>")).Area().Reaches(farAway) || !one(t, with("</area>", "</area><area>"+code+"</area>")).Area().Reaches(farAway) {
		t.Error("a code and a shape describe the same ground only within one <area>")
	}
}

func TestATestEnvelopeMakesATest(t *testing.T) {
	if a := one(t, "<EDXLDistribution>"+flood+"<distributionStatus>Exercise</distributionStatus></EDXLDistribution>"); a.Real() {
		t.Error("it is real")
	}
}

func TestAnEnvelopeSpeaksOnlyForItsOwnAlerts(t *testing.T) {
	envelope := func(status, content string) string {
		return "<EDXLDistribution><distributionStatus>" + status + "</distributionStatus>" + content + "</EDXLDistribution>"
	}
	actual := envelope("Actual", flood)
	alerts, err := capxml.Read([]byte("<feed>" + actual + envelope("Test", actual+flood) + actual + flood + "</feed>"))
	testenv.Check(t, err)
	var statuses []string
	for _, a := range alerts {
		statuses = append(statuses, a.Status)
	}
	if got := strings.Join(statuses, " "); got != "Actual Test Test Actual Actual" {
		t.Error(got)
	}
}

func TestAnAreaIsNotRuledOutByAnothersScheme(t *testing.T) {
	const same = "<geocode><valueName>SAME</valueName><value>008013</value></geocode>"
	const ugc = "<geocode><valueName>UGC</valueName><value>COC031</value></geocode>"
	const circle = "<circle>40,-105 1</circle>"
	coded := bulletin.Place{Geocodes: []bulletin.Geocode{{Name: "SAME", Value: "008031"}}}
	located := bulletin.Place{Geocodes: coded.Geocodes, Positions: []bulletin.Circle{{}}}
	for second, want := range map[string][2]bool{same: {false, false}, ugc: {true, true}, ugc + circle: {true, false}} {
		for _, between := range []string{"", "</info><info>"} {
			area := one(t, with("</area>", same+"</area>"+between+"<area>"+second+"</area>")).Area()
			if got := [2]bool{area.Reaches(coded), area.Reaches(located)}; got != want {
				t.Errorf("%s%s: reaches %v, want %v", between, second, got, want)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	for document, want := range map[string]string{
		"":                                     "no CAP alert",
		"<html/>":                              "no CAP alert",
		flood[:200]:                            "line 3: not XML",
		flood + flood:                          "line 6: a second alert",
		with("Actual", "Real"):                 `line 3: <status> is "Real"`,
		with("<scope>Public</scope>", ""):      "no <scope>",
		with("2030-01-31T", "Thursday "):       "line 2: <sent> is",
		"<e>\n\n" + with(">7<", "><") + "</e>": "line 4: the alert has no <identifier>",
		with("<status>", "<status>Test</status><status>"):   "more than one <status>",
		"<?xml version='1.0' encoding='runic'?><a>\xff</a>": `unknown encoding "runic"`,
	} {
		if alerts, err := capxml.Read([]byte(document)); len(alerts) > 0 || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

var pastTheLimits = map[string]string{
	"input": strings.Repeat(" ", capxml.MaxInput+1),
	"alert": with("Creek", strings.Repeat("x", bulletin.MaxDocument)),
	"depth": with("Creek", strings.Repeat("<a>", 300_000)),
	"infos": with("</info>", "</info>"+strings.Repeat("<info/>", 100_000)),
}

func TestLimits(t *testing.T) {
	for name, document := range pastTheLimits {
		if _, err := capxml.Read([]byte(document)); !errors.Is(err, xmltree.ErrTooBig) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func BenchmarkRefusal(b *testing.B) {
	for name, document := range pastTheLimits {
		b.Run(name, func(b *testing.B) {
			for input := []byte(document); b.Loop(); {
				_, _ = capxml.Read(input)
			}
		})
	}
}

func TestLanguage(t *testing.T) {
	now := time.Now()
	a := capxml.Alert{Infos: []capxml.Info{
		{Language: "de", Headline: "Sturm"}, {Language: "en-CA", Headline: "Watch", Severity: "Minor"}, {Language: "fr-CA", Headline: "Tempête"},
		{Language: "en-CA", Headline: "Over", Expires: now}, {Language: "en-ca", Headline: "Warning", Severity: "Extreme"},
	}}
	for wanted, want := range map[string]string{"": "Sturm", "ja": "Sturm", "ja fr-FR en": "Tempête", "en-US": "Warning Watch"} {
		var got []string
		for _, info := range a.In(strings.Fields(wanted), now) {
			got = append(got, info.Headline)
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%q: %v", wanted, got)
		}
	}
}

func TestWhatIsWrittenIsValidAndReadsBack(t *testing.T) {
	a := one(t, flood)
	a.Type, a.References = capxml.TypeUpdate, []capxml.Reference{a.Reference}
	info := &a.Infos[0]
	info.Category, info.Description, info.Expires = "Met", "</info> & \"so\"\non", a.Sent.Add(time.Hour)
	info.Area.Geocodes, info.Area.Uncoded = []bulletin.Geocode{{Name: "SAME", Value: "008013"}}, false
	same(t, "read back", a, one(t, string(a.Write())))
	lint := exec.Command(testenv.Program(t, "xmllint"), "--noout", "--nonet", "--schema", testenv.Corpus(t, "schemas/oasis/CAP-v1.2.xsd"), "-")
	lint.Stdin = bytes.NewReader(a.Write())
	if out, err := lint.CombinedOutput(); err != nil {
		t.Errorf("%s", out)
	}
}

// A terminal parses the document that the PONA has parsed, so the two results must agree.
func FuzzRead(f *testing.F) {
	for _, seed := range []string{flood, "<e xmlns:x='y'>" + flood + "</e>", with("Creek", "&nbsp;&\x01\xe9"), with("<references/>", "<references>a,b,c d</references>")} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		alerts, _ := capxml.Read(input)
		for _, a := range alerts {
			a.In([]string{"en"}, a.Sent)
			if again := one(t, string(a.Document)); again.Reference != a.Reference || a.Real() && !again.Real() {
				t.Errorf("%+v became %+v", a, again)
			}
		}
	})
}

func TestPlain(t *testing.T) {
	got := capxml.Plain("\n  Go\x1b[2J\u009b\u202e up<br/><BR>\r\n\n\t&quot;now&quot;&#27; 1 < 2 ?a&copy=1\n")
	if want := "Go [2J up\n\n\"now\" 1 < 2 ?a&copy=1"; got != want {
		t.Errorf("got %q", got)
	}
}

func TestAPointAloneStandsForItsSurroundings(t *testing.T) {
	beside := strings.Replace(flood, "40,-105 2.5", "40,-105 0", 1)
	alone := strings.Replace(beside, "<polygon>40,-105 41,-105 41,-106 40,-105</polygon>", "", 1)
	reaches := func(document string, latitude float64) bool {
		return one(t, document).Area().Reaches(bulletin.Place{Positions: []bulletin.Circle{{Center: bulletin.Point{Latitude: latitude, Longitude: -105}}}})
	}
	if near, far, drawn := reaches(alone, 39.95), reaches(alone, 39.8), reaches(beside, 39.95); !near || far || drawn {
		t.Errorf("it reaches 6 km: %v; 22 km: %v; 6 km outside a polygon: %v", near, far, drawn)
	}
}
