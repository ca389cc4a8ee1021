// Package charset finds the character encoding of a text, from its byte-order mark (BOM) or from a name.
//
// It does not guess. What to assume about a text with neither depends on the format, so each reader decides that.
package charset

import (
	"bytes"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// UTF8BOM is the byte-order mark in UTF-8, which Windows programs put at the start of a file.
const UTF8BOM = "\uFEFF"

// FromBOM returns UTF-32 or UTF-16 if the text starts with a byte-order mark of that encoding, and nil otherwise.
// The encoding's decoder takes the byte order from the mark, and removes the mark.
func FromBOM(text []byte) encoding.Encoding {
	// UTF-32 is tested first, because its little-endian mark starts with that of UTF-16.
	if bytes.HasPrefix(text, []byte("\xFF\xFE\x00\x00")) || bytes.HasPrefix(text, []byte("\x00\x00\xFE\xFF")) {
		return utf32.UTF32(utf32.BigEndian, utf32.ExpectBOM)
	}
	return UTF16FromBOM(text)
}

// UTF16FromBOM is [FromBOM] for a reader that does not accept UTF-32.
func UTF16FromBOM(text []byte) encoding.Encoding {
	if bytes.HasPrefix(text, []byte("\xFF\xFE")) || bytes.HasPrefix(text, []byte("\xFE\xFF")) {
		return unicode.UTF16(unicode.BigEndian, unicode.ExpectBOM)
	}
	return nil
}

// ByName returns the encoding that web browsers or the IANA registry know by a name, or nil if there is none.
// The browsers' meaning comes first, because text that is labelled ISO-8859-1 is often Windows-1252.
func ByName(name string) encoding.Encoding {
	found, err := htmlindex.Get(name)
	// Browsers map some encodings, such as ISO-2022-KR, to one that discards the whole text.
	if err == nil && found != encoding.Replacement {
		return found
	}
	found, _ = ianaindex.IANA.Encoding(name)
	return found
}
