package dialplan

import (
	"regexp/syntax"
	"slices"
	"strings"
	"testing"

	"github.com/nyaruka/phonenumbers"
)

func TestNumbersKnownEverywhere(t *testing.T) {
	countries := []string{""}
	for country := range phonenumbers.GetSupportedRegions() {
		countries = append(countries, country)
	}
	for _, number := range strings.Fields("911 112 999 000 110 111 117 119 100 101 123 17 190 191 997 961 532 051 08 0112") {
		for _, country := range countries {
			urn, known := Service(number, country)
			if !known || (number == "112" || number == "911") && urn != "urn:service:sos" {
				t.Errorf("Service(%q, %q) = %q, %v", number, country, urn, known)
			}
		}
	}
}

func TestTableAgreesWithLibphonenumber(t *testing.T) {
	collection, err := phonenumbers.ShortNumberMetadataCollection()
	if err != nil {
		t.Fatal(err)
	}
	compared := 0
	for _, region := range collection.GetMetadata() {
		country, pattern := region.GetId(), region.GetEmergency().GetNationalNumberPattern()
		if pattern == "" || pattern == "NA" {
			continue // The region has short numbers, but none for emergencies.
		}
		parsed, err := syntax.Parse(pattern, syntax.Perl)
		if err != nil {
			t.Fatal(err)
		}
		for _, number := range matches(t, parsed.Simplify()) {
			if !phonenumbers.IsEmergencyNumber(number, country) {
				continue
			}
			compared++
			if _, known := Service(number, ""); !known || emergencyNumbers()[number][country] == "" {
				t.Errorf("libphonenumber has %s in %s, and numbers.txt does not", number, country)
			}
		}
	}
	t.Logf("compared %d numbers in %d regions", compared, len(collection.GetMetadata()))
	if compared < 700 {
		t.Error("too few: has the metadata changed its form?")
	}
}

// matches lists every string that a pattern without unbounded repeats matches.
func matches(t *testing.T, pattern *syntax.Regexp) (all []string) {
	t.Helper()
	switch pattern.Op {
	case syntax.OpEmptyMatch:
		return []string{""}
	case syntax.OpLiteral:
		return []string{string(pattern.Rune)}
	case syntax.OpQuest:
		return append(matches(t, pattern.Sub[0]), "")
	case syntax.OpCharClass:
		for bounds := range slices.Chunk(pattern.Rune, 2) {
			for r := bounds[0]; r <= bounds[1]; r++ {
				all = append(all, string(r))
			}
		}
	case syntax.OpAlternate:
		for _, choice := range pattern.Sub {
			all = append(all, matches(t, choice)...)
		}
	case syntax.OpConcat:
		all = []string{""}
		for _, part := range pattern.Sub {
			var longer []string
			for _, end := range matches(t, part) {
				for _, start := range all {
					longer = append(longer, start+end)
				}
			}
			all = longer
		}
	default:
		t.Fatalf("cannot list the matches of %v", pattern)
	}
	return all
}

var tableErrors = map[string]string{
	"# note\nFrance 17": `numbers.txt:2: "France" is not a country code`,
	"FR polise=17":      `numbers.txt:1: "polise" is not a service`,
	"FR fire=18,":       `numbers.txt:1: "" is not a number or a range`,
	"GA 1399-1300":      `numbers.txt:1: "1399-1300" is not a number or a range`,
	"FR 17 police=17":   `numbers.txt:1: FR lists 17 twice`,
}

func TestTableErrorsNameTheLine(t *testing.T) {
	for text, want := range tableErrors {
		if _, err := parseNumberTable(text); err == nil || err.Error() != want {
			t.Errorf("%q gives %v, want %s", text, err, want)
		}
	}
}

func FuzzNumberTable(f *testing.F) {
	f.Add("GA 18 1300-1399\nRU 112 fire=01,101")
	for text := range tableErrors {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		table, _ := parseNumberTable(text)
		for number, countries := range table {
			for country, label := range countries {
				if !slices.Contains(registered, label) {
					t.Errorf("%s in %s gives %q", number, country, label)
				}
			}
		}
	})
}
