package sip

import (
	"bytes"
	"io"
	"mime"
	"mime/multipart"
	"strings"

	sipmsg "github.com/emiago/sipgo/sip"
	"golang.org/x/text/encoding/ianaindex"

	"github.com/emsvc/emsvc/internal/util/xmltree"
)

const sdpType, textType = "application/sdp", "text/plain"

// maxMultiparts limits how many multipart bodies of one message are read, including the outermost.
const maxMultiparts = 8

type part struct {
	contentType, id string
	content         []byte
	document        xmltree.Element // if set, replaces content and is encoded straight into the body
}

// setParts sets a message's body. A part with an id is referenced from a header. It is marked optional, so that a PSAP
// that does not support it still accepts the call (RFC 7852 §6.1).
func setParts(m message, parts ...part) {
	if len(parts) == 0 {
		return
	}
	if len(parts) == 1 && parts[0].id == "" {
		m.AppendHeader(new(sipmsg.ContentTypeHeader(parts[0].contentType)))
		m.SetBody(parts[0].content)
		return
	}
	const usualPart = 1400
	body := make([]byte, 0, usualPart*len(parts))
	write := func(texts ...string) {
		for _, text := range texts {
			body = append(body, text...)
		}
	}
	boundary := newTag() // It is random, so that no caller's text can contain it.
	for _, p := range parts {
		write("--", boundary, "\r\nContent-Type: ", p.contentType, "\r\n")
		if p.id != "" {
			write("Content-ID: <", p.id, ">\r\nContent-Disposition: by-reference;handling=optional\r\n")
		}
		write("\r\n")
		if p.document.IsZero() {
			body = append(body, p.content...)
		} else {
			body = p.document.AppendDocument(body)
		}
		write("\r\n")
	}
	write("--", boundary, "--\r\n")
	m.AppendHeader(new(sipmsg.ContentTypeHeader("multipart/mixed;boundary=" + boundary)))
	m.SetBody(body)
}

// findPart returns the first content of the wanted type, whether it is the whole body or a part. It returns nil if
// there is none.
func findPart(m message, wanted string) (content []byte, charset string) {
	if m.ContentType() == nil {
		return nil, ""
	}
	if m.ContentType().Value() == wanted {
		return m.Body(), ""
	}
	kind, parameters, _ := mime.ParseMediaType(m.ContentType().Value())
	if kind == wanted {
		return m.Body(), parameters["charset"]
	}
	type body struct {
		boundary string
		content  []byte
	}
	// Search breadth first, so that a nested part cannot hide an outer one.
	for next, bodies := 0, []body{{parameters["boundary"], m.Body()}}; next < len(bodies); next++ {
		parts := multipart.NewReader(bytes.NewReader(bodies[next].content), bodies[next].boundary)
		for p, err := parts.NextPart(); err == nil; p, err = parts.NextPart() {
			kind, parameters, _ := mime.ParseMediaType(p.Header.Get("Content-Type"))
			if kind != wanted && (!strings.HasPrefix(kind, "multipart/") || len(bodies) == maxMultiparts) {
				continue
			}
			content, _ := io.ReadAll(p) // A truncated part may still be usable.
			if kind == wanted {
				return content, parameters["charset"]
			}
			bodies = append(bodies, body{parameters["boundary"], content})
		}
	}
	return nil, ""
}

func sdpOf(m message) []byte {
	if sdp, _ := findPart(m, sdpType); len(bytes.TrimSpace(sdp)) > 0 {
		return sdp
	}
	return nil
}

// textOf returns a message's plain text, in UTF-8.
func textOf(m message) (string, bool) {
	text, charset := findPart(m, textType)
	if encoding, _ := ianaindex.MIME.Encoding(charset); encoding != nil && !strings.EqualFold(charset, "us-ascii") {
		if decoded, err := encoding.NewDecoder().Bytes(text); err == nil && text != nil {
			text = decoded
		}
	}
	return strings.ToValidUTF8(string(text), "\uFFFD"), len(text) > 0
}
