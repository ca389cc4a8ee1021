package dialplan

import (
	"errors"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode"
)

// registered are the labels of RFC 5031, listed independently of the code under test.
var registered = strings.Fields(`sos sos.ambulance sos.animal-control sos.fire sos.gas
	sos.marine sos.mountain sos.physician sos.poison sos.police`)

var typedByTarget = map[string][]string{
	"911": {"911", " 9 1 1\n", "9-1-1", "(911)", "[9.1.1]", "9–1–1", "+911", "911#", "tel:911", "TEL:911;phone-context=+1"},
	"119": {"１１９", "١١٩", "۱۱۹", "११९", "๑๑๙", "𝟙𝟙𝟡", "\u200f119\u200e", "ｔｅｌ：１１９"},
	"000": {"000"},
	"933": {"9-3-3", "９３３"},

	"test.sos":      {"test", " TEST ", "test.sos", "test call", "urn:service:test", "urn:service:testing"},
	"test.sos.fire": {"test fire", "urn:service:test.sos.fire"},

	strings.Repeat("7", 32): {strings.Repeat("7", 32), strings.Repeat("7", 5000)},

	"sos": {
		"sos", "S.O.S.", "urn:service:sos", "help", "banana", "gos", "cup", "火事", "call 911", "fire: third floor",
		"?", "tel:", "\xff", "testify", "west wing on fire",
	},
	"sos.fire": {
		"fire", "FIRE", "Fire!", "ｆｉｒｅ", "sos.fire", "URN:Service:SOS.Fire", "sos.fire.forest", "fire brigade",
		"fier", "fir", "fyre", "firre", "urn:service:sos.fier",
	},
	"sos.ambulance":      {"medical", "medcal", "EMS", "ambulence"},
	"sos.police":         {"cops", "polise", "policé"},
	"sos.marine":         {"coast guard"},
	"sos.animal-control": {"animal control", "animal"},
}

var typedByError = map[error][]string{
	errMistypedTest: {"tset", "Tes", "tests", "tedt", "tset fire", "tset call"},
	errEmpty:        {"", " \t\n", "\u200b"},
	errDestination: {
		"sip:psap.example", "SIPS:911", "bob@example.com", "911＠example.com", "http:example.com", "ftp://example.com",
		"urn:service:counseling", "urn:service:sosa", "urn:service:", "urn:isbn:911", "urn:service:sos@example.com",
	},
}

func TestTarget(t *testing.T) {
	for want, inputs := range typedByTarget {
		for _, typed := range inputs {
			if got, err := Target(typed); got != want || err != nil {
				t.Errorf("Target(%.40q) = %q, %v; want %q", typed, got, err, want)
			}
		}
	}
}

func TestTargetRefusesAndSaysWhatToDial(t *testing.T) {
	for want, inputs := range typedByError {
		for _, typed := range inputs {
			if got, err := Target(typed); got != "" || !errors.Is(err, want) || !strings.Contains(err.Error(), "dial 112") {
				t.Errorf("Target(%q) = %q, %v; want %v", typed, got, err, want)
			}
		}
	}
}

func TestEveryRegisteredServiceIsReached(t *testing.T) {
	var labels []string
	for _, name := range Services() {
		label, _ := Target(name)
		labels = append(labels, label)
		for _, target := range []string{label, "urn:service:" + label} {
			if urn, known := Service(target, "US"); urn != "urn:service:"+label || !known {
				t.Errorf("Service(%q) = %q, %v", target, urn, known)
			}
		}
	}
	slices.Sort(labels)
	if !slices.Equal(labels, registered) {
		t.Errorf("the short names give %v, want %v", labels, registered)
	}
}

func TestOneTypoKeepsTheService(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, name := range Services() {
		for range 100 {
			at, letter := random.IntN(len(name)), string('a'+random.Int32N(26))
			for _, typo := range []string{name[:at] + name[at+1:], name[:at] + letter + name[at:], name[:at] + letter + name[at+1:]} {
				want := labelOfName(name)
				switch typo {
				case "gos", "sas":
					want = "sos"
				}
				if got, err := Target(typo); got != want || err != nil {
					t.Errorf("Target(%q) = %q, %v; want %q", typo, got, err, want)
				}
			}
		}
	}
}

func TestDigitsOfEveryScript(t *testing.T) {
	var digits []rune
	for r := range unicode.MaxRune {
		if unicode.IsDigit(r) {
			digits = append(digits, r)
		}
	}
	for script := range slices.Chunk(digits, 10) {
		if got, err := Target(string(script)); got != "0123456789" || err != nil {
			t.Errorf("Target(%q) = %q, %v", string(script), got, err)
		}
	}
}

func TestService(t *testing.T) {
	for _, test := range []struct {
		target, country, label string
		known                  bool
	}{
		{"119", "JP", "sos.fire", true},
		{"119", "jp", "sos.fire", true},
		{"118", "JP", "sos.marine", true},
		{"119", "LK", "sos.police", true},
		{"119", "TW", "sos", true},
		{"17", "FR", "sos.police", true},
		{"15", "FR", "sos.ambulance", true},
		{"15", "PK", "sos.police", true},
		{"999", "GB", "sos", true},
		{"999", "PL", "sos.ambulance", true},
		{"1350", "GA", "sos", true},
		{"933", "US", "test.sos", true},
		{"933", "", "test.sos", true},
		{"test.sos.fire", "TO", "test.sos.fire", true},
		{"933", "TO", "sos.ambulance", true},
		{"17", "US", "sos", true},
		{"17", "", "sos", true},
		{"17", "\xffFrance", "sos", true},
		{"sos.police", "", "sos.police", true},
		{"5551234", "US", "sos", false},
		{"9111", "US", "sos", false},
		{"", "US", "sos", false},
		{"banana", "US", "sos", false},
		{"sip:bob@example.com", "US", "sos", false},
		{"urn:service:counseling", "US", "sos", false},
		{"urn:service:test.sos.fire", "US", "test.sos.fire", true},
		{"sos.fire\r\nRoute: <sip:a@example.com>", "US", "sos", false},
	} {
		if urn, known := Service(test.target, test.country); urn != "urn:service:"+test.label || known != test.known {
			t.Errorf("Service(%q, %q) = %q, %v; want %s, %v", test.target, test.country, urn, known, test.label, test.known)
		}
	}
}

func FuzzDial(f *testing.F) {
	for _, inputs := range typedByTarget {
		f.Add(inputs[len(inputs)-1], "JP")
	}
	for _, inputs := range typedByError {
		f.Add(inputs[len(inputs)-1], "")
	}
	f.Add("sos.0", "")
	digits := regexp.MustCompile(`^[0-9]{1,32}$`)
	f.Fuzz(func(t *testing.T, typed, country string) {
		urn, _ := Service(typed, country)
		if label, ok := strings.CutPrefix(urn, "urn:service:"); !ok || !slices.Contains(registered, strings.TrimPrefix(label, "test.")) {
			t.Errorf("Service gives %q", urn)
		}
		target, err := Target(typed)
		if err != nil {
			return
		}
		if !digits.MatchString(target) && !siteLabel.MatchString(target) && !slices.Contains(registered, strings.TrimPrefix(target, "test.")) {
			t.Errorf("Target gives %q", target)
		}
		if again, err := Target(target); again != target || err != nil {
			t.Errorf("a second pass turns %q into %q, %v", target, again, err)
		}
		if viaTarget, _ := Service(target, country); viaTarget != urn {
			t.Errorf("the target %q reaches %q, but what was typed reaches %q", target, viaTarget, urn)
		}
	})
}

func TestAnUnknownLabelIsLeftToThePONA(t *testing.T) {
	for typed, want := range map[string]string{"SOS.Enterprise-Security": "sos.enterprise-security", "urn:service:sos.ecall.manual": "sos.ecall.manual"} {
		target, err := Target(typed)
		if urn, _ := Service(target, "US"); err != nil || target != want || urn != "urn:service:sos" {
			t.Errorf("%q: got %q, %q, %v", typed, target, urn, err)
		}
	}
}
