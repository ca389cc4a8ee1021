// Package held is a server for HTTP-Enabled Location Delivery (HELD). It serves the location behind a location URI (RFC
// 6753), and gives trusted peers the location of a device that they identify (RFC 5985 and 6155).
package held

import (
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/ecrit/pidf"
)

const (
	namespace          = "urn:ietf:params:xml:ns:geopriv:held"
	heldType, pidfType = "application/held+xml", "application/pidf+xml"
	// maxRequest is about a hundred times the size of a real request.
	maxRequest = 64 << 10
)

// Target is a device or a caller, with its location.
type Target struct {
	pidf.Document
	// URIs are location URIs for the target, which are valid until Expires.
	URIs    []string
	Expires time.Time
	// Routes, if set, returns where a call to a service would go.
	Routes func(service string) Routes
}

// Routes is where a call goes.
type Routes struct {
	// Service is the URN that the URIs serve, which may be a parent of the requested one. If it is empty, the URIs are the
	// default route.
	Service string
	URIs    []string // The best comes first.
}

// Identity names the device that a request is about. Exactly one of its fields is set.
type Identity struct {
	MAC     chain.MAC
	Address netip.Addr
	URI     string
}

func write(w http.ResponseWriter, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType+";charset=utf-8")
	w.Header().Set("Cache-Control", "private, no-store")
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // An error only means that the client has gone.
}

// Dereference serves a location URI. Knowing the URI is the only authorisation, so an unknown URI gets a plain 404.
func Dereference(w http.ResponseWriter, r *http.Request, target Target, found bool) {
	target.URIs, target.Routes = nil, nil
	switch {
	case !found:
		http.NotFound(w, r)
	case r.Method == http.MethodPost:
		if q, ok := read(w, r); ok && q.Device != nil {
			write(w, heldType, errorElement("requestError", "a location URI takes no identity").Document())
		} else if ok {
			write(w, heldType, q.answer(target).Document())
		}
	case strings.Contains(r.Header.Get("Accept"), pidfType) && !target.IsZero():
		write(w, pidfType, target.Encode())
	default:
		var q request
		q.Types.List = "geodetic civic" // A GET is treated as this request (RFC 6753 §3.2).
		write(w, heldType, q.answer(target).Document())
	}
}

// Query serves a request for the location of a device. A request without an identity is about the client that sent it.
func Query(w http.ResponseWriter, r *http.Request, client netip.Addr, find func(Identity) (Target, bool)) {
	q, ok := read(w, r)
	if !ok {
		return
	}
	identity, echo, ok := q.identity(client)
	if !ok {
		write(w, heldType, errorElement("badIdentifier", "give a mac, an ip or a uri that is well formed").Document())
	} else if target, found := find(identity); !found {
		write(w, heldType, errorElement("locationUnknown", "nothing is known of that device").Document())
	} else {
		write(w, heldType, q.answer(target, echo).Document())
	}
}
