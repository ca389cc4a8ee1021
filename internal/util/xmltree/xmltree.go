// Package xmltree writes XML with chosen namespace prefixes, and decodes untrusted XML within limits. Some readers of
// PIDF-LO depend on the prefixes, which encoding/xml cannot control. All attribute values and text are escaped, so
// input cannot inject markup.
package xmltree

import (
	"bytes"
	"encoding/xml"
	"slices"
)

// Element is an XML element. The zero value is omitted from the output.
type Element struct {
	name       string
	attributes []attribute
	text       string
	children   []Element
}

type attribute struct{ name, value string }

// New makes an element with children.
func New(name string, children ...Element) Element { return Element{name: name, children: children} }

// Text makes an element with text. If the text is empty, it returns the zero Element.
func Text(name, text string) Element {
	if text == "" {
		return Element{}
	}
	return Element{name: name, text: text}
}

// IsZero reports whether e is the zero Element.
func (e Element) IsZero() bool { return e.name == "" }

// With returns e with one more attribute, unless its value is empty.
func (e Element) With(name, value string) Element {
	if value != "" {
		e.attributes = append(slices.Clip(e.attributes), attribute{name, value})
	}
	return e
}

// Document returns e as a whole document, with the CRLF line ends that MIME requires.
func (e Element) Document() []byte { return e.AppendDocument(make([]byte, 0, 2048)) }

// AppendDocument appends what [Element.Document] returns.
func (e Element) AppendDocument(b []byte) []byte {
	return append(e.append(append(b, `<?xml version="1.0" encoding="UTF-8"?>`...), 0), "\r\n"...)
}

func (e *Element) append(b []byte, depth int) []byte {
	if e.IsZero() {
		return b
	}
	b = append(append(appendLine(b, depth), '<'), e.name...)
	for _, a := range e.attributes {
		b = append(append(append(b, ' '), a.name...), `="`...)
		b = append(appendEscaped(b, a.value), '"')
	}
	b = appendEscaped(append(b, '>'), e.text)
	before := len(b)
	for i := range e.children {
		b = e.children[i].append(b, depth+1)
	}
	if len(b) > before {
		b = appendLine(b, depth)
	}
	return append(append(append(b, "</"...), e.name...), '>')
}

func appendLine(b []byte, depth int) []byte {
	b = append(b, "\r\n"...)
	for range depth {
		b = append(b, ' ')
	}
	return b
}

// appendEscaped appends text with XML escapes. For speed, it calls encoding/xml only from the first byte that may need
// one.
func appendEscaped(b []byte, text string) []byte {
	for i := range len(text) {
		if c := text[i]; c < ' ' || c > '~' || c == '<' || c == '>' || c == '&' || c == '"' || c == '\'' {
			rest := bytes.NewBuffer(append(b, text[:i]...))
			xml.Escape(rest, []byte(text[i:]))
			return rest.Bytes()
		}
	}
	return append(b, text...)
}
