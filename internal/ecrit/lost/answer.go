package lost

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/ecrit/pidf"
	"github.com/emsvc/emsvc/internal/util/xmltree"
	"github.com/emsvc/emsvc/location"
)

// exception is an error or a warning (RFC 5222 §13). The element's name is its kind.
type exception struct {
	XMLName xml.Name
	Message string `xml:"message,attr"`
}

type answerXML struct {
	XMLName  xml.Name
	Source   string       `xml:"source,attr"`
	Target   string       `xml:"target,attr"`
	Mappings []mappingXML `xml:"mapping"`
	Invalid  string       `xml:"locationValidation>invalid"`
	Warnings []struct {
		All []exception `xml:",any"`
	} `xml:"warnings"`
	Services   string      `xml:"serviceList"`
	Boundaries []pidf.Info `xml:"serviceBoundary"`
	Others     []exception `xml:",any"`
}

type mappingXML struct {
	Expires    string      `xml:"expires,attr"`
	Updated    string      `xml:"lastUpdated,attr"`
	Source     string      `xml:"source,attr"`
	SourceID   string      `xml:"sourceId,attr"`
	Names      []string    `xml:"displayName"`
	Service    string      `xml:"service"`
	Boundaries []pidf.Info `xml:"serviceBoundary"`
	URIs       []string    `xml:"uri"`
	Number     string      `xml:"serviceNumber"`
}

// readAnswer parses any LoST response. It returns an [*Error] for an <errors> document, which also arrives with HTTP
// status 200.
func readAnswer(r io.Reader) (a Answer, err error) {
	var document answerXML
	if err := xmltree.Decode(r, maxAnswer, &document); err != nil {
		return a, fmt.Errorf("not a LoST answer: %w", err)
	}
	switch document.XMLName.Local {
	case "errors":
		if len(document.Others) == 0 {
			return a, &Error{Kind: InternalError}
		}
		return a, &Error{Kind: oneLine(document.Others[0].XMLName.Local), Message: oneLine(document.Others[0].Message)}
	case "redirect":
		a.redirect, a.source = oneLine(document.Target), oneLine(document.Source)
		if !serverName.MatchString(a.redirect) {
			return Answer{}, fmt.Errorf("a redirect to %.64q, which is not a domain name", a.redirect)
		}
	case "findServiceResponse":
		if len(document.Mappings) == 0 {
			return a, errors.New("a findServiceResponse without a mapping")
		}
	case "listServicesResponse", "listServicesByLocationResponse", "getServiceBoundaryResponse":
	default:
		return a, fmt.Errorf("not a LoST answer, but <%.32s>", document.XMLName.Local)
	}
	for _, m := range document.Mappings {
		a.Mappings = append(a.Mappings, m.read())
	}
	for _, warnings := range document.Warnings {
		for _, warning := range warnings.All {
			a.Warnings = append(a.Warnings, warning.XMLName.Local)
		}
	}
	for name := range strings.FieldsSeq(oneLine(document.Invalid)) {
		a.Invalid = append(a.Invalid, name[strings.IndexByte(name, ':')+1:])
	}
	a.Services, a.Regions = strings.Fields(document.Services), regions(document.Boundaries)
	return a, nil
}

func (x mappingXML) read() Mapping {
	m := Mapping{Service: oneLine(x.Service), Number: oneLine(x.Number), Source: oneLine(x.Source), SourceID: oneLine(x.SourceID), Regions: regions(x.Boundaries)}
	if len(x.Names) > 0 {
		m.Name = oneLine(x.Names[0])
	}
	for _, uri := range x.URIs {
		uri = strings.TrimSpace(uri)
		if len(uri) <= maxText {
			m.URIs = append(m.URIs, uri)
		}
	}
	m.Updated = dateTime(x.Updated)
	// An unreadable expiry time counts as already past. The mapping is still used, because there is no better one.
	m.Expires = dateTime(x.Expires)
	if m.Expires.IsZero() {
		switch strings.ToUpper(oneLine(x.Expires)) {
		case "NO-EXPIRATION":
		case "NO-CACHE":
			m.NoCache = true
		default:
			m.Expires = time.Unix(0, 0).UTC()
		}
	}
	return m
}

func dateTime(text string) time.Time {
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05"} {
		if t, err := time.Parse(layout, oneLine(text)); err == nil && t.UTC().Year() > 1 && t.UTC().Year() <= 9999 {
			return t.UTC()
		}
	}
	return time.Time{}
}

// regions converts service boundaries. It leaves out a civic boundary with unknown elements, because the remaining
// elements would describe too large an area.
func regions(boundaries []pidf.Info) (all []Region) {
	for _, b := range boundaries {
		if address, whole := b.Civic(); whole && address != (location.Civic{}) {
			all = append(all, Region{Address: address})
		}
		areas, _ := b.Areas()
		for _, area := range areas {
			if area.Outline != nil {
				all = append(all, Region{Polygon: area.Outline})
			}
		}
	}
	return all
}
