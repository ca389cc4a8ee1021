package address

import (
	"math"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/location"
)

func TestCountry(t *testing.T) {
	for name, want := range map[string]string{
		"us": "US", "U.S.A.": "US", "United States of America": "US", "UK": "GB", "Deutschland": "DE", "DEU": "DE", "Germany": "DE",
		"österreich": "AT", "The Netherlands": "NL", "NA": "NA", "France": "FR", "Serbia": "RS", "Atlantis": "", "XX": "", "": "",
	} {
		if got, err := Country(name); got != want || (err != nil) != (want == "") {
			t.Errorf("%q is %q: %v", name, got, err)
		}
	}
}

var addresses = map[string]string{
	"8 City Boulevard": "RD=City Boulevard HNO=8",
	"5th Avenue":       "RD=5th Avenue",
	"Highway 7":        "RD=Highway 7",
	"7 Indian Spring Lane\r\nMenasha, WI 54952":         "country=US A1=WI A3=Menasha RD=Indian Spring Lane HNO=7 PC=54952",
	"Gate 2, 12B Elm St Suite 400, San Jose, CA, 95112": "country=US A1=CA A3=San Jose RD=Elm St HNO=12 HNS=B LOC=Gate 2 PC=95112 UNIT=Suite 400",
	"1 Yonge St, Toronto ON M5E 1W7":                    "country=CA A1=ON A3=Toronto RD=Yonge St HNO=1 PC=M5E 1W7",
	"Hauptstraße 5a, 01067 Dresden, Deutschland":        "country=DE A3=Dresden RD=Hauptstraße HNO=5 HNS=a PC=01067",
	"10 Downing Street, London SW1A 2AA":                "country=GB A3=London RD=Downing Street HNO=10 PC=SW1A 2AA",
	"Main Hall, 1619 Pine Street":                       "RD=Pine Street HNO=1619 LOC=Main Hall",
	"behind the barn, ask Joe":                          "LOC=behind the barn, ask Joe",
}

func TestSplit(t *testing.T) {
	for text, want := range addresses {
		var c location.Civic
		var got []string
		found := Split(text, &c)
		for name, value := range c.Elements() {
			got = append(got, name+"="+value)
		}
		if strings.Join(got, " ") != want || found != strings.Contains(want, "RD=") {
			t.Errorf("%q is %q", text, got)
		}
	}
}

func TestNumbers(t *testing.T) {
	for text, want := range map[string]float64{"40,5": 40.5, "\u221233.25": -33.25, "33.25° S": -33.25, `40°30'36"N`: 40.51, "N 40 30.6": 40.51} {
		if got, err := Degrees(text, "NS"); err != nil || math.Abs(got-want) > 1e-9 {
			t.Errorf("%q is %v: %v", text, got, err)
		}
	}
	for _, text := range []string{"NaN", "Inf", "0x10", "40.021.3", "105 W", "-33 S", "40 61", "40.5 30"} {
		if got, err := Degrees(text, "NS"); err == nil {
			t.Errorf("%q is %v", text, got)
		}
	}
	for _, c := range []struct {
		text  string
		comma bool
		want  float64 // It is 0 if the text is ambiguous.
	}{{"1,655", true, 1.655}, {"1,655", false, 0}, {"1.655", true, 0}, {"1.655,5", true, 1655.5}, {"1 655 m", false, 1655}} {
		if got, err := Metres(c.text, c.comma); got != c.want || (err != nil) != (c.want == 0) {
			t.Errorf("%v is %v: %v", c, got, err)
		}
	}
}

func FuzzAddress(f *testing.F) {
	for text := range addresses {
		f.Add(text)
	}
	f.Add(`40°30'36"N`)
	f.Fuzz(func(t *testing.T, text string) {
		var c location.Civic
		if Split(text, &c) != (c.Street != "") {
			t.Errorf("%q has the street %q", text, c.Street)
		}
		degrees, _ := Degrees(text, "NS")
		if metres, _ := Metres(text, false); math.IsNaN(degrees) || math.IsNaN(metres) {
			t.Errorf("%q is not a number", text)
		}
	})
}

func TestTownsInOtherSpellings(t *testing.T) {
	for text, want := range map[string]location.Civic{
		"1 Main St, Boston, Massachusetts 02134":      {Country: "US", State: "Massachusetts", City: "Boston", Street: "Main St", Number: "1", PostalCode: "02134"},
		"5 Elm St, 3rd Floor, Albany New York 12207":  {Country: "US", State: "New York", City: "Albany", Street: "Elm St", Number: "5", PostalCode: "12207", Floor: "3"},
		"1 George Street, Sydney NSW 2000, Australia": {Country: "AU", State: "NSW", City: "Sydney", Street: "George Street", Number: "1", PostalCode: "2000"},
	} {
		if got := new(location.Civic); !Split(text, got) || *got != want || Unsplit(text, *got) {
			t.Errorf("%q is %+v", text, *got)
		}
	}
	const noCommas = "1619 Pine Street Boulder CO 80302"
	if got := new(location.Civic); Split(noCommas, got) && !Unsplit(noCommas, *got) {
		t.Errorf("%q is %+v", noCommas, *got)
	}
}
