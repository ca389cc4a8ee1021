package capxml

import (
	"html"
	"regexp"
	"strings"
	"unicode"
)

var (
	lineBreak = regexp.MustCompile(`(?i)<br\s*/?>|</?p>|\r\n?|[\x{2028}\x{2029}]`)
	entity    = regexp.MustCompile(`&#?[0-9A-Za-z]+;`)
)

// Plain makes a sender's text safe to display. It removes control characters, and
// converts the HTML line breaks and entities that some agencies insert.
func Plain(text string) string {
	var lines []string
	for line := range strings.Lines(lineBreak.ReplaceAllString(entity.ReplaceAllStringFunc(text, html.UnescapeString), "\n")) {
		line = Line(line)
		if line != "" || len(lines) > 0 && lines[len(lines)-1] != "" {
			lines = append(lines, line)
		}
	}
	return strings.TrimSpace(strings.Join(lines, "\n"))
}

// Line puts a text on one line, with spaces in place of its control characters.
func Line(text string) string {
	return strings.Join(strings.FieldsFunc(text, func(r rune) bool {
		return unicode.IsSpace(r) || unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r)
	}), " ")
}
