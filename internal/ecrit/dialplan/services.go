package dialplan

import (
	"strings"

	"github.com/agnivade/levenshtein"
)

const generalLabel = "sos"

// shortestCorrectedSynonym is the length from which a typo in a synonym is corrected. Too many other words are one
// letter away from a shorter synonym.
const shortestCorrectedSynonym = 6

// A service has its RFC 5031 name, and other words that people use for it.
type service struct {
	name     string
	synonyms []string
}

// services are those of RFC 5031 §4.2, the most used first.
var services = []service{
	{generalLabel, []string{"emergency", "help"}},
	{"police", []string{"cop", "cops", "sheriff"}},
	{"fire", []string{"firebrigade", "firedepartment", "firefighter"}},
	{"ambulance", []string{"medical", "medic", "paramedic", "ems"}},
	{"marine", []string{"coastguard", "lifeboat", "maritime"}},
	{"mountain", []string{"mountainrescue", "avalanche"}},
	{"gas", []string{"gasleak"}},
	{"poison", []string{"poisoning", "poisoncontrol"}},
	{"physician", []string{"doctor"}},
	{"animal-control", []string{"animal"}},
}

// Services returns the short names of the services, for help text.
func Services() []string {
	names := make([]string, len(services))
	for i, s := range services {
		names[i] = s.name
	}
	return names
}

func labelOfName(name string) string {
	if name == generalLabel {
		return name
	}
	return generalLabel + "." + name
}

// labelOfWords returns the label of the service that words name, or "".
func labelOfWords(words []string) string {
	if len(words) > 1 && words[0] == generalLabel {
		// An unknown refinement falls back to its parent: sos.fire.forest is a fire.
		for end := len(words); end > 1; end-- {
			if label := labelOfWord(strings.Join(words[1:end], "")); label != "" {
				return label
			}
		}
		return generalLabel
	}
	return labelOfWord(strings.Join(words, ""))
}

// labelOfWord returns the label of the service that one word names, or "". It prefers an exact spelling, and then the
// first service that is one typo away. So "gos", which is as close to sos as to gas, gives sos.
func labelOfWord(word string) string {
	nearest := ""
	for _, s := range services {
		for i, spelling := range append([]string{strings.ReplaceAll(s.name, "-", "")}, s.synonyms...) {
			if word == spelling {
				return labelOfName(s.name)
			}
			corrected := i == 0 || len(spelling) >= shortestCorrectedSynonym
			if nearest == "" && corrected && oneTypoApart(word, spelling) {
				nearest = labelOfName(s.name)
			}
		}
	}
	return nearest
}

// oneTypoApart allows a wrong, missing or extra letter, or two neighbours swapped.
func oneTypoApart(word, spelling string) bool {
	if len(word) > 2*len(spelling) {
		return false // This saves computing the edit distance of a long input.
	}
	for i := 1; i < len(spelling); i++ {
		if word == spelling[:i-1]+spelling[i:i+1]+spelling[i-1:i]+spelling[i+1:] {
			return true
		}
	}
	return levenshtein.ComputeDistance(word, spelling) == 1
}
