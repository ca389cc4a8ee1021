package held

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/ecrit/pidf"
	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
	"github.com/emsvc/emsvc/internal/util/xmltree"
	"github.com/emsvc/emsvc/location"
)

// errorElement returns a HELD error, which is sent with HTTP status 200 (RFC 5985 §6.3).
func errorElement(code, message string) xmltree.Element {
	return xmltree.New("error", xmltree.Text("message", message).With("xml:lang", "en")).With("xmlns", namespace).With("code", code)
}

// answer returns the location types that were requested, in that order. If none of them is available, it returns the
// types that are (RFC 5985 §6.2).
func (q request) answer(target Target, more ...xmltree.Element) xmltree.Element {
	has := map[string]bool{pidf.Civic: target.Place.Civic != (location.Civic{}), pidf.Geodetic: target.Place.Known(), "locationURI": target.URIs != nil}
	asked, exact := strings.Fields(q.Types.List), slices.Contains([]string{"true", "1"}, strings.TrimSpace(q.Types.Exact))
	if slices.Contains(asked, "any") { // A request for "any" is never exact (§6.2.1).
		asked = nil
	}
	given := slices.DeleteFunc(slices.Clone(asked), func(kind string) bool { return !has[kind] })
	switch {
	case target.IsZero():
		return errorElement("locationUnknown", "the device has no location")
	case exact && len(given) < len(asked):
		return errorElement("cannotProvideLiType", "not every type that was asked for is known")
	}
	var uris, presence xmltree.Element
	if has["locationURI"] && (len(given) == 0 || slices.Contains(given, "locationURI")) {
		var each []xmltree.Element
		for _, uri := range target.URIs {
			each = append(each, xmltree.Text("locationURI", uri))
		}
		uris = xmltree.New("locationUriSet", each...).With("expires", target.Expires.UTC().Format(time.RFC3339))
	}
	target.Only = slices.DeleteFunc(slices.Clone(given), func(kind string) bool { return kind == "locationURI" })
	if len(given) == 0 || len(target.Only) > 0 {
		presence = target.Element()
	}
	return xmltree.New("locationResponse", slices.Concat([]xmltree.Element{uris, presence, q.routing(target)}, more)...).With("xmlns", namespace)
}

// routing returns the <routingInformation> of RFC 7840 §4, if it was requested.
func (q request) routing(target Target) xmltree.Element {
	if q.Routing == nil || target.Routes == nil {
		return xmltree.Element{}
	}
	var (
		routes       = target.Routes(q.Routing.Service)
		schemes      []string
		destinations []xmltree.Element
	)
	for _, uri := range routes.URIs {
		if scheme, _, _ := strings.Cut(uri, ":"); !slices.Contains(schemes, scheme) { // Only one URI of each scheme is given.
			schemes = append(schemes, scheme)
			destinations = append(destinations, xmltree.Text("dest", uri))
		}
	}
	if destinations == nil {
		return xmltree.Element{}
	}
	service := xmltree.New("service", destinations...).With("serviceUri", cmp.Or(routes.Service, serviceurn.SOS))
	if routes.Service == "" {
		service = service.With("defaultRoute", "true")
	}
	return xmltree.New("routingInformation", service).With("xmlns", namespace+":ri")
}
