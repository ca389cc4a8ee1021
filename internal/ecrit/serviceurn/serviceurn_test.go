package serviceurn

import (
	"slices"
	"testing"
)

func TestParse(t *testing.T) {
	for name, want := range map[string]string{
		"URN:Service:SOS.Fire":                           "sos.fire",
		"sos.enterprise-security":                        "sos.enterprise-security",
		"urn:emergency:service:sos.psap":                 "sos",
		"urn:emergency:service:responder.psap":           "sos",
		"urn:emergency:service:responder.ems":            "sos.ambulance",
		"urn:emergency:service:responder.coast_guard":    "sos.marine",
		"urn:emergency:service:responder.police.sheriff": "sos.police.sheriff",
		"urn:nena:service:responder.fire":                "sos.fire",
		"urn:emergency:service:additionalData":           "",
		"urn:service:counseling":                         "",
		"sos..fire":                                      "",
		"sosa":                                           "",
	} {
		if urn, ok := Parse(name); Label(urn) != want || ok != (want != "") {
			t.Errorf("%q: got %q, %v; want %q", name, urn, ok, want)
		}
	}
}

func TestLineage(t *testing.T) {
	if got := Lineage(SOS + ".fire.forest"); !slices.Equal(got, []string{SOS + ".fire.forest", SOS + ".fire", SOS}) {
		t.Error(got)
	}
}
