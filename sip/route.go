package sip

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

const tlsPort = 5061

// Route is a PSAP, or a proxy or carrier that leads to one.
type Route struct {
	uri sipmsg.Uri
	Profile
}

// Profile adapts requests to what a route's peer requires. The zero value follows RFC 6881.
type Profile struct {
	// Number is dialled at the route's host instead of the service URN. TestNumber (933 if empty) is dialled for a
	// test.
	Number     string `toml:"number"`
	TestNumber string `toml:"test_number"`
	// Identity is a number or URI that the carrier has provisioned. IdentityIn is "from", "asserted" or, if empty, "both".
	Identity   string `toml:"identity"`
	IdentityIn string `toml:"identity_in"`
	// Body is "full" (or empty); "small" for audio and the location only; or "sdp" for no location either.
	Body string `toml:"body"`

	Username string `toml:"username"`
	Password string `toml:"password"`
	Register bool   `toml:"register"`

	// TLS is "first", "required" or "never". If empty, it is tried first where the URI allows it.
	TLS string `toml:"tls"`
	// SRTP is "offered", "required" or "never". If empty, it is offered over TLS.
	SRTP string `toml:"srtp"`
	// MediaFrom lists further networks that may send media, besides the addresses in the SDP and of the signalling.
	MediaFrom []netip.Prefix `toml:"media_from"`

	NENAIDs           bool   `toml:"nena_ids"`
	ResourcePriority  string `toml:"resource_priority"`
	AccessNetworkInfo bool   `toml:"access_network_info"`
}

const (
	first, offered, required, never = "first", "offered", "required", "never"
	inFrom, inAsserted, inBoth      = "from", "asserted", "both"
	fullBody, smallBody, sdpBody    = "full", "small", "sdp"
)

var (
	userPattern     = regexp.MustCompile(`^[A-Za-z0-9+*._-]{1,64}$`)
	priorityPattern = regexp.MustCompile(`^[a-z0-9-]{1,32}\.[a-z0-9-]{1,32}$`)
	usernamePattern = regexp.MustCompile(`^[A-Za-z0-9+*._~!$=-]{1,128}(@[A-Za-z0-9.-]{1,128})?$`)
)

// Check validates the profile. It returns the TOML key of the first invalid field, and the problem.
func (p Profile) Check() (key string, err error) {
	oneOf := func(value string, choices ...string) error {
		if value != "" && !slices.Contains(choices, value) {
			return fmt.Errorf("%q is not one of %s", value, strings.Join(choices, ", "))
		}
		return nil
	}
	like := func(value string, holds bool, example string) error {
		if value != "" && !holds {
			return fmt.Errorf("%q is not %s", value, example)
		}
		return nil
	}
	_, isURI := parseURI(p.Identity)
	for _, field := range []struct {
		key string
		err error
	}{
		{"number", like(p.Number, userPattern.MatchString(p.Number), "a number such as 911")},
		{"test_number", like(p.TestNumber, userPattern.MatchString(p.TestNumber) && p.TestNumber != p.Number, "a number for tests, such as 933")},
		{"identity", like(p.Identity, isURI || userPattern.MatchString(p.Identity), "a number, a name or a SIP URI")},
		{"identity_in", oneOf(p.IdentityIn, inFrom, inAsserted, inBoth)},
		{"body", oneOf(p.Body, fullBody, smallBody, sdpBody)},
		{"username", like(p.Username, usernamePattern.MatchString(p.Username), "a SIP user name")},
		{"tls", oneOf(p.TLS, first, required, never)},
		{"srtp", oneOf(p.SRTP, offered, required, never)},
		{"resource_priority", like(p.ResourcePriority, priorityPattern.MatchString(p.ResourcePriority), "a value such as esnet.1")},
	} {
		if field.err != nil {
			return field.key, field.err
		}
	}
	if p.Username == "" && (p.Password != "" || p.Register) {
		return "username", fmt.Errorf("is needed with a password, and to register")
	}
	return "", nil
}

// parseURI parses a sip:, sips:, tel: or urn: URI. It accepts only text that is safe in a header without escaping.
func parseURI(text string) (uri sipmsg.Uri, ok bool) {
	plain := len(text) <= 1024 && !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`<>"`, r) })
	if !plain || !strings.Contains(text, ":") || sipmsg.ParseUri(text, &uri) != nil {
		return uri, false
	}
	if !isSIP(uri) {
		return uri, (uri.Scheme == "tel" || uri.Scheme == "urn") && uri.Raw() != ""
	}
	return uri, uri.Host != "" && uri.Port >= 0 && uri.Port <= 65535
}

func isSIP(uri sipmsg.Uri) bool { return uri.Scheme == "sip" || uri.Scheme == "sips" }

// ParseRoute reads a sip: or sips: URI.
func ParseRoute(text string) (Route, error) {
	uri, ok := parseURI(text)
	if !ok || !isSIP(uri) || len(uri.Headers) > 0 {
		return Route{}, fmt.Errorf("%q is not a SIP URI such as sip:psap@192.0.2.1:5060", text)
	}
	if uri.Password != "" {
		return Route{}, fmt.Errorf("the URI for %s holds a password, which would be sent in the clear", uri.Host)
	}
	if !slices.Contains([]string{"", sipnet.TLS, sipnet.TCP, sipnet.UDP}, transportOf(uri)) {
		return Route{}, fmt.Errorf("%q: the transport must be tls, tcp or udp", text)
	}
	return Route{uri: uri}, nil
}

func (r Route) String() string { return r.uri.String() }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (r *Route) UnmarshalText(text []byte) (err error) {
	*r, err = ParseRoute(string(text))
	return err
}

// transportOf returns the transport that a URI asks for, if any.
func transportOf(uri sipmsg.Uri) string {
	if uri.Scheme == "sips" {
		return sipnet.TLS
	}
	for _, parameter := range uri.UriParams {
		if strings.EqualFold(parameter.K, "transport") {
			return strings.ToUpper(parameter.V)
		}
	}
	return ""
}

// transports lists the transports to try, in order. TLS falls back to the others (RFC 6881 ED-58). TCP comes before
// UDP, because a request with a location is too long for UDP (RFC 3261 §18.1.1).
func (r Route) transports() []string {
	all, named := []string{sipnet.TLS, sipnet.TCP, sipnet.UDP}, transportOf(r.uri)
	switch {
	case r.TLS == required:
		return all[:1]
	case r.TLS == first && (named == sipnet.TCP || named == sipnet.UDP):
		return []string{sipnet.TLS, named}
	case named == sipnet.TCP, named == sipnet.UDP:
		return []string{named}
	case r.TLS == never, r.TLS == "" && named == "" && r.uri.Port != 0 && r.uri.Port != tlsPort:
		return all[1:] // One port seldom serves both TLS and plain SIP.
	}
	return all
}

// wantsTLS reports whether falling back from TLS should raise an alarm.
func (r Route) wantsTLS() bool {
	return r.TLS == first || r.TLS == "" && transportOf(r.uri) == sipnet.TLS
}

// uriFor returns the route's URI with a target's transport and port, so that a proxy recognises the URI as its own.
func (r Route) uriFor(t sipnet.Target) sipmsg.Uri {
	uri := *r.uri.Clone()
	if named := transportOf(uri); named != "" && named != t.Transport {
		uri.Scheme = "sip"
		uri.UriParams.Add("transport", strings.ToLower(t.Transport))
	}
	if uri.Port != 0 {
		uri.Port = int(t.Address.Port())
	}
	return uri
}

// at returns a user's URI at the route's host.
func (r Route) at(user string) sipmsg.Uri { return phoneAt(user, r.uri.Host) }

// isTrunk reports whether the route is a carrier's SIP trunk, which uses telephone numbers.
func (r Route) isTrunk() bool { return r.Number != "" || r.Username != "" }

func phoneAt(user, host string) sipmsg.Uri {
	uri := sipmsg.Uri{Scheme: "sip", User: user, Host: host}
	if numberPattern.MatchString(user) {
		uri.UriParams.Add("user", "phone")
	}
	return uri
}

func (r Route) identity() (sipmsg.Uri, bool) {
	if uri, ok := parseURI(r.Identity); ok {
		return uri, true
	}
	return r.at(r.Identity), r.Identity != ""
}

// account returns the address of record for Username.
func (r Route) account() sipmsg.Uri {
	user, domain, _ := strings.Cut(r.Username, "@")
	return sipmsg.Uri{Scheme: "sip", User: user, Host: cmp.Or(domain, r.uri.Host)}
}

// looseRoute returns a Route header with the lr parameter, so that the proxy leaves the Request-URI unchanged.
func looseRoute(uri sipmsg.Uri) *sipmsg.RouteHeader {
	if !uri.UriParams.Has("lr") {
		uri.UriParams.Add("lr", "")
	}
	return &sipmsg.RouteHeader{Address: uri}
}
