package held

import (
	"encoding/xml"
	"errors"
	"mime"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/util/xmltree"
)

type request struct {
	XMLName xml.Name
	Types   struct {
		List  string `xml:",chardata"`
		Exact string `xml:"exact,attr"`
	} `xml:"urn:ietf:params:xml:ns:geopriv:held locationType"`
	Device *struct {
		MAC string `xml:"mac"`
		IP  string `xml:"ip"`
		URI string `xml:"uri"`
	} `xml:"urn:ietf:params:xml:ns:geopriv:held:id device"`
	Routing *struct {
		Service string `xml:"service,attr"`
	} `xml:"urn:ietf:params:xml:ns:geopriv:held:ri requestRoutingInformation"`
}

// read answers a request that is no HELD request itself.
func read(w http.ResponseWriter, r *http.Request) (q request, ok bool) {
	if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); !slices.Contains([]string{heldType, "application/xml", "text/xml"}, kind) {
		http.Error(w, "the Content-Type must be "+heldType, http.StatusNotAcceptable)
		return q, false
	}
	switch err := xmltree.Decode(r.Body, maxRequest, &q); {
	case errors.Is(err, xmltree.ErrTooBig):
		http.Error(w, err.Error(), http.StatusRequestEntityTooLarge)
	case err != nil:
		write(w, heldType, failure("xmlError", "the request is not well formed").Document())
	case q.XMLName != xml.Name{Space: namespace, Local: "locationRequest"}:
		write(w, heldType, failure("unsupportedMessage", "only locationRequest is understood").Document())
	default:
		return q, true
	}
	return q, false
}

// plainURI is what may be echoed as an anyURI.
var plainURI = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]*:[\w.~!$&'()*+,;=:@-]+$`)

// identity also returns the identifier that was used, for the answer (RFC 6155 §2.2).
func (q request) identity(asker netip.Addr) (who Identity, echo xmltree.Element, ok bool) {
	d := q.Device
	if d == nil {
		return Identity{Address: asker}, echo, true
	}
	uri := strings.TrimSpace(d.URI)
	if plainURI.MatchString(uri) { // an IPv6 literal or an escape is sound, but libxml2 may refuse it
		echo = xmltree.Text("uri", uri)
	}
	mac, isMAC := strings.CutPrefix(strings.ToLower(uri), "mac:")
	switch address, notIP := netip.ParseAddr(strings.TrimSpace(d.IP)); {
	case who.MAC.UnmarshalText([]byte(strings.TrimSpace(d.MAC))) == nil:
		echo = xmltree.Text("mac", strings.ToUpper(strings.ReplaceAll(who.MAC.String(), ":", "-")))
	case notIP == nil:
		address = address.Unmap().WithZone("")
		who.Address, echo = address, xmltree.Text("ip", address.String()).With("v", map[bool]string{true: "4", false: "6"}[address.Is4()])
	case isMAC && who.MAC.UnmarshalText([]byte(mac)) == nil:
	case strings.Contains(uri, ":") && !isMAC:
		who.URI = uri
	default:
		return who, echo, false
	}
	return who, xmltree.New("device", echo).With("xmlns", namespace+":id"), true
}
