package sheet

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	utf16 "golang.org/x/text/encoding/unicode"

	"github.com/emsvc/emsvc/internal/util/charset"
)

// Encoding finds an encoding by any of its usual names.
func Encoding(name string) (encoding.Encoding, error) {
	if found := charset.ByName(name); found != nil {
		return found, nil
	}
	return nil, fmt.Errorf("%q is not an encoding such as utf-8, windows-1250, cp850, macintosh or shift_jis", name)
}

// wideEncoding recognises UTF-16 and UTF-32 by a byte-order mark, and UTF-16 also by the zero bytes of ASCII text.
// It returns nil for any other encoding.
func wideEncoding(data []byte) encoding.Encoding {
	if marked := charset.FromBOM(data); marked != nil {
		return marked
	}
	switch start := data[:min(4, len(data))]; {
	case len(start) == 4 && start[0] != 0 && start[1] == 0 && start[3] == 0:
		return utf16.UTF16(utf16.LittleEndian, utf16.IgnoreBOM)
	case len(start) == 4 && start[0] == 0 && start[1] != 0 && start[2] == 0:
		return utf16.UTF16(utf16.BigEndian, utf16.IgnoreBOM)
	}
	return nil
}

// decode converts text to UTF-8 with line feeds. It reports whether it had to guess that the text is Windows-1252.
func decode(data []byte, name string) (text string, guessed bool, err error) {
	from := wideEncoding(data)
	switch {
	case from != nil:
	case name != "" && !bytes.HasPrefix(data, []byte(charset.UTF8BOM)):
		from, err = Encoding(name)
		if err != nil {
			return "", false, err
		}
	case !utf8.Valid(data):
		from, guessed = charmap.Windows1252, true
	}
	if from != nil {
		data, err = from.NewDecoder().Bytes(data)
		if err != nil {
			return "", false, err
		}
	}
	text = strings.TrimRight(strings.TrimLeft(string(data), charset.UTF8BOM), "\x00\x1A") // These are padding, and DOS's end-of-file mark.
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
	if strings.IndexByte(text, 0) >= 0 {
		return "", false, errors.New("not text, nor an .xlsx workbook")
	}
	at := strings.IndexRune(text, utf8.RuneError)
	if guessed {
		at = firstMisdecoded(text)
	}
	if from != nil && at >= 0 {
		return "", false, fmt.Errorf("line %d: cannot tell the encoding of %q: save the file as UTF-8, or name its code page, as in --encoding windows-1250",
			1+strings.Count(text[:at], "\n"), strings.ToValidUTF8(text[max(at-10, 0):min(at+20, len(text))], ""))
	}
	return text, guessed, nil
}

// firstMisdecoded returns the offset at which text that was decoded as Windows-1252 shows that it has another encoding,
// or -1. Other alphabets come out as runs of accented letters, and other Latin code pages as symbols within words.
func firstMisdecoded(text string) int {
	const (
		withinWords = "’‘´–—·…°ºª\u00a0\u00ad"
		besideWords = withinWords + "“”„«»®™©²½€"
	)
	run, previous := 0, ' '
	for at, r := range text {
		if r < utf8.RuneSelf {
			run, previous = 0, r
			continue
		}
		next, _ := utf8.DecodeRuneInString(text[at+utf8.RuneLen(r):])
		if unicode.IsLetter(r) {
			run++
		}
		before, after := unicode.IsLetter(previous), unicode.IsLetter(next)
		switch {
		case r == utf8.RuneError, unicode.IsControl(r), run > 3, r == 'Ÿ', r == 'ƒ',
			previous == 'Ã' && !unicode.IsLetter(r), // Part of the file is UTF-8.
			unicode.IsUpper(r) && unicode.IsLower(previous),
			!unicode.IsLetter(r) && before && after && !strings.ContainsRune(withinWords, r),
			!unicode.IsLetter(r) && (before || after) && !strings.ContainsRune(besideWords, r):
			return at
		}
		previous = r
	}
	return -1
}
