package sip

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	sipmsg "github.com/emiago/sipgo/sip"
)

const (
	statusTooLarge, statusUnsupportedType, statusUnsupportedScheme = 413, 415, 416
	statusExtensionRequired, statusIntervalTooSmall                = 421, 422
	statusBadLocation                                              = 424
	statusTooLargeForProxy, statusNotAcceptableAnywhere            = 513, 606

	// maxRedirects limits the total number of contacts that one route's redirections lead to.
	maxRedirects = 5
)

// amend changes the draft in response to a rejection, and reports whether to send it to the same peer again. No change
// is ever undone, so the retries end.
func (d *draft) amend(refusal *sipmsg.Response) bool {
	if status := refusal.StatusCode; status != sipmsg.StatusUnauthorized && status != sipmsg.StatusProxyAuthRequired {
		d.digestAuth = d.route.digestAuth() // The password was accepted, but its nonce may be valid only once.
	}
	switch refusal.StatusCode {
	case sipmsg.StatusUnauthorized, sipmsg.StatusProxyAuthRequired:
		return d.digestAuth.takeChallenge(refusal)
	case statusUnsupportedType:
		if values(refusal, "Accept") != nil && !slices.ContainsFunc(values(refusal, "Accept"), isMultipart) {
			return d.dropBoth()
		}
		return d.shrink()
	case statusTooLarge, statusTooLargeForProxy:
		return d.shrink()
	case sipmsg.StatusBadRequest, sipmsg.StatusInternalServerError:
		// Some peers reject a multipart body with only a generic error. That is a guess, so it is tried only after
		// every route has failed.
		return d.again && d.media != nil && d.shrink()
	case statusBadLocation: // The Comment block still gives the call-taker the location.
		locationError := value(refusal, "Geolocation-Error")
		if d.References && strings.HasPrefix(locationError, "3") { // The peer could not dereference the location URIs (RFC 6442 §4.4).
			d.References = false
			return true
		}
		d.References = false
		return d.dropLocation("answered 424, " + strconv.Quote(locationError))
	case statusUnsupportedScheme:
		// The peer does not support service URNs (RFC 3261 §8.1.3.5). A test is not retried, because only its URN marks
		// it as a test.
		retry := d.recipient == nil && d.route.Number == "" && !d.IsTest()
		d.recipient = cmp.Or(d.recipient, d.route.uri.Clone())
		return retry
	case statusExtensionRequired:
		wanted := values(refusal, "Require")
		retry := d.require == nil && wanted != nil && len(unsupported(refusal)) == 0
		d.require = wanted
		return retry
	case statusIntervalTooSmall:
		minimum, _ := interval(refusal, "Min-SE")
		retry := minimum > d.minimum
		d.minimum, d.interval = max(d.minimum, minimum), max(d.interval, minimum)
		return retry && d.cseq < 16
	case sipmsg.StatusNotAcceptableHere, statusNotAcceptableAnywhere:
		retry := !d.plainMedia || d.optionalKeys
		d.plainMedia, d.optionalKeys = true, false
		return retry
	}
	return false
}

func isMultipart(kind string) bool {
	return strings.HasPrefix(strings.ToLower(kind), "multipart/") || strings.HasPrefix(kind, "*/")
}

// shrink drops the additional data first, and the location last. It reports whether it dropped anything.
func (d *draft) shrink() bool {
	if d.Additional && d.Location {
		d.Additional = false
		return true
	}
	return d.dropBoth()
}

func (d *draft) dropBoth() bool {
	had := d.Additional
	d.Additional = false
	return d.dropLocation("would not take the body") || had
}

func (d *draft) dropLocation(why string) bool {
	had := d.Location
	d.Location = false
	if had {
		d.agent.config.Trouble(LocationRefused, d.route.String()+" "+why+", so a call went without its PIDF-LO: ask the carrier how it accepts a location")
	}
	return had
}

// redirections returns the routes that a 3xx response names, best first (RFC 3261 §8.1.3.4).
func (d *draft) redirections(response *sipmsg.Response) (routes []Route) {
	// A test that dials a number is not redirected, because nothing would show the new peer that it is a test.
	if response.StatusCode/100 != 3 || d.IsTest() && d.route.Number != "" {
		return nil
	}
	var contacts []*sipmsg.ContactHeader
	for _, header := range response.GetHeaders("Contact") {
		if contact, ok := header.(*sipmsg.ContactHeader); ok {
			contacts = append(contacts, contact)
		}
	}
	preference := func(contact *sipmsg.ContactHeader) float64 {
		q, _ := strconv.ParseFloat(contact.Params.GetOr("q", "1"), 64)
		return q
	}
	slices.SortStableFunc(contacts, func(a, b *sipmsg.ContactHeader) int { return cmp.Compare(preference(b), preference(a)) })
	for _, contact := range contacts {
		contact.Address.Headers = nil
		if route, err := ParseRoute(contact.Address.String()); err == nil && d.redirects < maxRedirects {
			d.redirects++
			routes = append(routes, d.route.redirectedTo(route))
		}
	}
	return routes
}

// redirectedTo returns other with r's profile. The credentials and the access network information are sent only to r's
// own host.
func (r Route) redirectedTo(other Route) Route {
	other.Profile = r.Profile
	if !strings.EqualFold(other.uri.Host, r.uri.Host) {
		other.Username, other.Password, other.AccessNetworkInfo = "", "", false
	}
	return other
}

// redirect changes the draft's route. A service URN remains the Request-URI (RFC 6881 §9.2).
func (d *draft) redirect(route Route) {
	fresh := d.newDraft(route) // The next peer may accept what this one rejected.
	d.Location, d.Additional, d.plainMedia, d.require = fresh.Location, fresh.Additional, fresh.plainMedia, nil
	d.optionalKeys, d.References = fresh.optionalKeys, fresh.References
	d.route, d.digestAuth = route, route.digestAuth()
	if d.recipient != nil || route.Number != "" {
		d.recipient = route.uri.Clone()
	}
}
