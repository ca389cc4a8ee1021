package terminal

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"io"
	"net/mail"
	"regexp"
	"strings"
)

const maxResponse = 64 << 10

var sosURN = regexp.MustCompile(`(?i)(?:^|<)\s*urn:service:(sos(?:\.[a-z0-9-]{1,32}){0,4})\s*(?:$|[>;])`)

// AlternativeService reads a raw SIP response. If it is a 380 by which a provider redirects an emergency call to
// another means of calling (3GPP TS 24.229), the result is the request to give to [Terminal.Call].
//
// Such a 380 says "emergency" in its body, or has a URN under urn:service:sos as its Contact or its To.
func AlternativeService(response []byte) (_ Request, isEmergency bool) {
	status, rest, _ := bytes.Cut(response[:min(len(response), maxResponse)], []byte("\n"))
	message, err := mail.ReadMessage(bytes.NewReader(rest))
	if err != nil || !bytes.HasPrefix(status, []byte("SIP/2.0 380")) {
		return Request{}, false
	}
	for _, name := range []string{"Contact", "m", "To", "t"} {
		if found := sosURN.FindStringSubmatch(message.Header.Get(name)); found != nil {
			return Request{Dial: strings.ToLower(found[1])}, true
		}
	}
	contentType := cmp.Or(message.Header.Get("Content-Type"), message.Header.Get("c"))
	if !strings.Contains(strings.ToLower(contentType), "application/3gpp-ims+xml") || !saysEmergency(message.Body) {
		return Request{}, false
	}
	return Request{Dial: "sos"}, true
}

func saysEmergency(body io.Reader) bool {
	var document struct {
		Type struct {
			Text    string    `xml:",chardata"`
			Element *struct{} `xml:"emergency"` // the older form
		} `xml:"alternative-service>type"`
	}
	decoder := xml.NewDecoder(body)
	decoder.CharsetReader = func(_ string, text io.Reader) (io.Reader, error) { return text, nil } // the words are ASCII
	return decoder.Decode(&document) == nil && (strings.TrimSpace(document.Type.Text) == "emergency" || document.Type.Element != nil)
}
