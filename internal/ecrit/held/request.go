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

	"github.com/emsvc/emsvc/chain"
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

// read parses a HELD request. If the body is not one, read sends the error response and returns false.
func read(w http.ResponseWriter, r *http.Request) (q request, ok bool) {
	if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); !slices.Contains([]string{heldType, "application/xml", "text/xml"}, kind) {
		http.Error(w, "the Content-Type must be "+heldType, http.StatusNotAcceptable)
		return q, false
	}
	switch err := xmltree.Decode(r.Body, maxRequest, &q); {
	case errors.Is(err, xmltree.ErrTooBig):
		http.Error(w, err.Error(), http.StatusRequestEntityTooLarge)
	case err != nil:
		write(w, heldType, errorElement("xmlError", "the request is not well formed").Document())
	case q.XMLName != xml.Name{Space: namespace, Local: "locationRequest"}:
		write(w, heldType, errorElement("unsupportedMessage", "only locationRequest is understood").Document())
	default:
		return q, true
	}
	return q, false
}

// plainURI matches the URIs that are safe to echo as an XML anyURI.
var plainURI = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]*:[\w.~!$&'()*+,;=:@-]+$`)

// identity returns the device that the request is about. It also returns the identifier that it used, which the answer
// must echo (RFC 6155 §2.2).
func (q request) identity(client netip.Addr) (identity Identity, echo xmltree.Element, ok bool) {
	d := q.Device
	if d == nil {
		return Identity{Address: client}, echo, true
	}
	uri := strings.TrimSpace(d.URI)
	if plainURI.MatchString(uri) { // An IPv6 literal or an escape is valid too, but libxml2 may refuse it.
		echo = xmltree.Text("uri", uri)
	}
	macInURI, isMAC := strings.CutPrefix(strings.ToLower(uri), "mac:")
	address, notIP := netip.ParseAddr(strings.TrimSpace(d.IP))
	var mac chain.MAC
	notMAC := mac.UnmarshalText([]byte(strings.TrimSpace(d.MAC)))
	switch {
	case notMAC == nil:
		identity.MAC = mac
		echo = xmltree.Text("mac", strings.ToUpper(strings.ReplaceAll(mac.String(), ":", "-")))
	case notIP == nil:
		identity.Address = address.Unmap().WithZone("")
		version := "6"
		if identity.Address.Is4() {
			version = "4"
		}
		echo = xmltree.Text("ip", identity.Address.String()).With("v", version)
	case isMAC:
		if err := identity.MAC.UnmarshalText([]byte(macInURI)); err != nil {
			return identity, echo, false
		}
	case strings.Contains(uri, ":"):
		identity.URI = uri
	default:
		return identity, echo, false
	}
	return identity, xmltree.New("device", echo).With("xmlns", namespace+":id"), true
}
