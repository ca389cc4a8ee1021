package xmltree

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/encoding/ianaindex"

	"github.com/emsvc/emsvc/internal/util/charset"
)

// MaxDepth is several times what any location document has.
const MaxDepth = 32

// ErrTooBig means that a document is longer or deeper than allowed.
var ErrTooBig = errors.New("the XML is too long or too deep")

// Decode reads an untrusted document of at most limit bytes, as [xml.Unmarshal] would.
// The document may be in UTF-8, in UTF-16 or in the encoding that it declares.
func Decode[T any](r io.Reader, limit int64, into *T) error {
	text, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return err
	} else if int64(len(text)) > limit {
		return fmt.Errorf("%w: more than %d bytes", ErrTooBig, limit)
	}
	if utf16 := charset.UTF16FromBOM(text); utf16 != nil {
		text, err = utf16.NewDecoder().Bytes(text)
		if err != nil {
			return err
		}
	}
	text = bytes.TrimPrefix(text, []byte(charset.UTF8BOM))
	if err := checkDepth(newDecoder(text)); err != nil {
		return err
	}
	return newDecoder(text).Decode(into)
}

func newDecoder(text []byte) *xml.Decoder {
	d := xml.NewDecoder(bytes.NewReader(text))
	d.CharsetReader = func(name string, r io.Reader) (io.Reader, error) {
		if strings.HasPrefix(strings.ToLower(name), "utf") {
			return r, nil // it has been converted already
		}
		if encoding, _ := ianaindex.IANA.Encoding(name); encoding != nil {
			return encoding.NewDecoder().Reader(r), nil
		}
		return nil, fmt.Errorf("unknown encoding %.32q", name)
	}
	return d
}

func checkDepth(d *xml.Decoder) error {
	for depth := 0; depth <= MaxDepth; {
		token, err := d.RawToken()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		switch token.(type) {
		case xml.StartElement:
			depth++
		case xml.EndElement:
			depth--
		}
	}
	return fmt.Errorf("%w: more than %d levels", ErrTooBig, MaxDepth)
}
