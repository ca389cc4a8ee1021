package dialplan

import (
	"cmp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// addressSchemes are the URI schemes that are refused. They are listed because not every word before a colon is a
// scheme: "fire: third floor" is a call for help.
var addressSchemes = []string{"sip", "sips", "http", "https", "urn", "mailto", "xmpp", "h323", "sms"}

// parse returns digits, a service label, or "" for text it does not understand.
func parse(dialled string) (string, error) {
	text := fold(dialled[:min(len(dialled), maxDialledBytes)])
	if text == "" {
		return "", errEmpty
	}
	if label, ok := strings.CutPrefix(text, urnPrefix); ok {
		return parseURN(label)
	}
	scheme, rest, hasScheme := strings.Cut(text, ":")
	if strings.Contains(text, "@") || strings.Contains(text, "://") || hasScheme && slices.Contains(addressSchemes, scheme) {
		return "", errDestination
	}
	if hasScheme && scheme == "tel" {
		// RFC 3966 §3: parameters, such as phone-context, follow a semicolon.
		text, _, _ = strings.Cut(rest, ";")
	}

	words := splitWords(text)
	if len(words) > 0 && words[0] == "test" {
		return testLabel(words[1:]), nil
	}
	if digits := strings.Join(words, ""); strings.Trim(digits, "0123456789") == "" {
		return digits[:min(len(digits), maxDigits)], nil
	}
	return labelOfWords(words), nil
}

// parseURN reads what follows "urn:service:".
func parseURN(label string) (string, error) {
	words := splitWords(label)
	switch {
	case strings.HasPrefix(label, "test"):
		return testLabel(words[1:]), nil
	case len(words) == 0 || words[0] != generalLabel || strings.Contains(label, "@"):
		return "", errDestination
	}
	return labelOfWords(words), nil
}

// isMistypedTest is true for "tset" and "tset fire", but not for "west wing on fire".
func isMistypedTest(typed string) bool {
	words := splitWords(fold(typed[:min(len(typed), maxDialledBytes)]))
	return len(words) > 0 && oneTypoApart(words[0], "test") &&
		(len(words) == 1 || slices.Equal(words[1:], []string{"call"}) || labelOfWords(words[1:]) != "")
}

func testLabel(words []string) string { return testPrefix + cmp.Or(labelOfWords(words), generalLabel) }

// splitWords drops spaces and punctuation.
func splitWords(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
}

// fold removes the differences that keyboards and pasting make: width, case, the
// script of digits, and invisible marks such as those of writing direction.
func fold(text string) string {
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		switch {
		case unicode.IsDigit(r):
			return asciiDigit(r)
		case unicode.Is(unicode.Cf, r):
			return -1
		}
		return unicode.ToLower(r)
	}, norm.NFKC.String(text)))
}

// asciiDigit converts a digit of any script. Unicode keeps each script's digits in a run from zero to nine. Some runs
// follow each other directly, so the offset is taken modulo 10.
func asciiDigit(digit rune) rune {
	first := digit
	for unicode.IsDigit(first - 1) {
		first--
	}
	return '0' + (digit-first)%10
}
