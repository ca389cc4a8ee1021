// Package held serves locations over HTTP: by reference (RFC 6753), and to trusted peers by identity (RFC 5985, 6155).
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
	// maxRequest is a hundred times a real one.
	maxRequest = 64 << 10
)

// Target is somebody who has been located.
type Target struct {
	pidf.Document
	// URIs lead to the same for as long as Expires.
	URIs    []string
	Expires time.Time
	// Routes, if set, returns where a call to a service would go.
	Routes func(service string) Routes
}

// Routes is where a call goes.
type Routes struct {
	// Service is the one that is served, which may be broader than the one asked for. Without it, URIs are the default.
	Service string
	URIs    []string // best first
}

// Identity is whom a request is about. One of its fields is set.
type Identity struct {
	MAC     chain.MAC
	Address netip.Addr
	URI     string
}

func write(w http.ResponseWriter, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType+";charset=utf-8")
	w.Header().Set("Cache-Control", "private, no-store")
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // the client may have gone
}

// Dereference serves a location URI. Holding that is all the authority there is, so an unknown one is plainly not found.
func Dereference(w http.ResponseWriter, r *http.Request, target Target, found bool) {
	target.URIs, target.Routes = nil, nil
	switch {
	case !found:
		http.NotFound(w, r)
	case r.Method == http.MethodPost:
		if q, ok := read(w, r); ok && q.Device != nil {
			write(w, heldType, failure("requestError", "a location URI takes no identity").Document())
		} else if ok {
			write(w, heldType, q.answer(target).Document())
		}
	case strings.Contains(r.Header.Get("Accept"), pidfType) && !target.IsZero():
		write(w, pidfType, target.Encode())
	default:
		var q request
		q.Types.List = "geodetic civic" // RFC 6753 §3.2
		write(w, heldType, q.answer(target).Document())
	}
}

// Query serves a request about a device. Without an identity that is the one who asks.
func Query(w http.ResponseWriter, r *http.Request, asker netip.Addr, find func(Identity) (Target, bool)) {
	q, ok := read(w, r)
	if !ok {
		return
	}
	who, echo, ok := q.identity(asker)
	if !ok {
		write(w, heldType, failure("badIdentifier", "give a mac, an ip or a uri that is well formed").Document())
	} else if target, found := find(who); !found {
		write(w, heldType, failure("locationUnknown", "nothing is known of that device").Document())
	} else {
		write(w, heldType, q.answer(target, echo).Document())
	}
}
