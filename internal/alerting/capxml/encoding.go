package capxml

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/emsvc/emsvc/internal/util/charset"
)

const declaration = `<?xml version="1.0" encoding="UTF-8"?>`

var (
	declared     = regexp.MustCompile(`^\s*<\?xml\s[^>]*\?>`)
	encodingName = regexp.MustCompile(`encoding\s*=\s*["']([^"']*)`)
	plainUTF8    = regexp.MustCompile(`^<\?xml\s+version\s*=\s*["']1\.0["'](\s+encoding\s*=\s*["'](?i:utf-8)["'])?(\s+standalone[^>]*)?\s*\?>$`)
)

// wideEncoding recognises UTF-16 and UTF-32 by a byte-order mark, or by the zero bytes around the
// opening "<" (XML 1.0, appendix F). It returns nil for any other encoding.
func wideEncoding(text []byte) encoding.Encoding {
	switch {
	case bytes.HasPrefix(text, []byte("<\x00\x00\x00")):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case bytes.HasPrefix(text, []byte("\x00\x00\x00<")):
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case bytes.HasPrefix(text, []byte("<\x00")):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case bytes.HasPrefix(text, []byte("\x00<")):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return charset.FromBOM(text)
}

// toUTF8 converts a document to UTF-8. It goes by the bytes first, and only then by the encoding declaration,
// because editors leave the declaration unchanged when they save in another encoding.
func toUTF8(text []byte) (_ []byte, err error) {
	wide := wideEncoding(text)
	converted := wide != nil
	if converted {
		text, err = wide.NewDecoder().Bytes(text)
		if err != nil {
			return nil, err
		}
	}
	text = bytes.TrimPrefix(text, []byte(charset.UTF8BOM))
	head := declared.Find(text)
	body := text[len(head):]
	// ISO 2022 uses escape sequences, so its bytes look like ASCII.
	if !converted && (!utf8.Valid(body) || bytes.Contains(bytes.ToLower(head), []byte("iso-2022"))) {
		body, err = fromLegacy(head, body)
		if err != nil {
			return nil, err
		}
	}
	if head != nil && !plainUTF8.Match(head) {
		head = []byte(declaration + strings.Repeat("\n", bytes.Count(head, []byte("\n"))))
	}
	return append(bytes.Clone(head), body...), nil
}

func fromLegacy(head, body []byte) ([]byte, error) {
	match := encodingName.FindSubmatch(head)
	if match == nil || bytes.HasPrefix(bytes.ToLower(match[1]), []byte("utf")) {
		return repairUTF8(body), nil
	}
	e := charset.ByName(string(match[1]))
	if e == nil {
		return nil, fmt.Errorf("unknown encoding %.32q", match[1])
	}
	return e.NewDecoder().Bytes(body)
}

// repairUTF8 decodes each invalid byte as Windows-1252, which is where most of them come from.
func repairUTF8(text []byte) (repaired []byte) {
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		if r == utf8.RuneError && size == 1 {
			r = charmap.Windows1252.DecodeByte(text[0])
		}
		repaired, text = utf8.AppendRune(repaired, r), text[size:]
	}
	return repaired
}

// Repair converts any XML to UTF-8, and fixes the flaws that [Read] tolerates.
func Repair(input []byte) ([]byte, error) {
	text, err := toUTF8(input)
	return repairXML(text), err
}

var suspect = regexp.MustCompile(`<!\[CDATA\[(?s:.*?)(?:\]\]>|$)|&(?:#?[0-9A-Za-z]{1,12};)?`)

// repairXML fixes the results of pasting text into a template: control characters, HTML entities and bare ampersands.
func repairXML(text []byte) []byte {
	text = bytes.Map(func(r rune) rune {
		if !allowedInXML(r) {
			return ' '
		}
		return r
	}, text)
	return suspect.ReplaceAllFunc(text, func(found []byte) []byte {
		name := strings.Trim(string(found), "&;")
		if found[0] == '<' || name == "apos" {
			return found
		} else if character, known := xml.HTMLEntity[name]; known {
			return fmt.Appendf(nil, "&#%d;", []rune(character)[0])
		}
		number, err := strconv.ParseInt(strings.TrimPrefix(name, "#"), 10, 32)
		if digits, hex := strings.CutPrefix(name, "#x"); hex {
			number, err = strconv.ParseInt(digits, 16, 32)
		}
		if err != nil || name[0] != '#' {
			return append([]byte("&amp;"), found[1:]...)
		} else if !allowedInXML(rune(number)) {
			return []byte(" ")
		}
		return found
	})
}

func allowedInXML(r rune) bool {
	return r == '\t' || r == '\n' || r == '\r' || r >= ' ' && r != 0xFFFE && r != 0xFFFF && utf8.ValidRune(r)
}
