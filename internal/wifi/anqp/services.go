package anqp

import (
	"errors"
	"fmt"
	"strings"
)

// maxTable is the size limit of an encoded service table, in bytes. wpa_supplicant returns all of a network's ANQP
// elements, in hex, in one reply of at most 4096 bytes.
const maxTable = 1024

const uriSeparator = ";"

// Service is one unit of the service table.
type Service struct {
	Label string   `json:"label"` // such as sos.fire
	URIs  []string `json:"uris"`
}

func encodeServices(services []Service) (b []byte, err error) {
	for _, s := range services {
		for _, uri := range s.URIs {
			if !hasScheme(uri) {
				return nil, fmt.Errorf("%s: %q is not a URI such as tel:112", s.Label, uri)
			}
		}
		b, err = appendTexts(b, s.Label, strings.Join(s.URIs, uriSeparator))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", s.Label, err)
		}
	}
	if len(b) > maxTable {
		return nil, fmt.Errorf("the service table takes %d bytes, and has room for %d", len(b), maxTable)
	}
	return b, nil
}

func parseServices(b []byte) (services []Service, err error) {
	texts, err := parseTexts(b)
	if err != nil {
		return nil, err
	}
	if len(texts)%2 != 0 {
		return nil, errors.New("a label has no URIs after it")
	}
	for ; len(texts) > 0; texts = texts[2:] {
		services = append(services, Service{texts[0], splitURIs(texts[1])})
	}
	return services, nil
}

// splitURIs splits a list of URIs. A semicolon separates two URIs only if a scheme follows, so ";transport=tcp" is
// kept.
func splitURIs(joined string) (uris []string) {
	for part := range strings.SplitSeq(joined, uriSeparator) {
		switch {
		case hasScheme(part):
			uris = append(uris, part)
		case len(uris) > 0:
			uris[len(uris)-1] += uriSeparator + part
		}
	}
	return uris
}

// hasScheme reports whether uri starts with a scheme (RFC 3986 §3.1).
func hasScheme(uri string) bool {
	const letters = "abcdefghijklmnopqrstuvwxyz"
	scheme, _, found := strings.Cut(strings.ToLower(uri), ":")
	return found && strings.IndexAny(scheme, letters) == 0 && strings.Trim(scheme, letters+"0123456789+-.") == ""
}
