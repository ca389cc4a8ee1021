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

// readAnswer returns an [*Error] for an <errors> document, which comes in HTTP 200 like the others.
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
		return a, &Error{Kind: line(document.Others[0].XMLName.Local), Message: line(document.Others[0].Message)}
	case "redirect":
		if a.redirect, a.source = line(document.Target), line(document.Source); !serverName.MatchString(a.redirect) {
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
	for name := range strings.FieldsSeq(line(document.Invalid)) {
		a.Invalid = append(a.Invalid, name[strings.IndexByte(name, ':')+1:])
	}
	a.Services, a.Regions = strings.Fields(document.Services), regions(document.Boundaries)
	return a, nil
}

func (x mappingXML) read() Mapping {
	m := Mapping{Service: line(x.Service), Number: line(x.Number), Source: line(x.Source), SourceID: line(x.SourceID), Regions: regions(x.Boundaries)}
	if len(x.Names) > 0 {
		m.Name = line(x.Names[0])
	}
	for _, uri := range x.URIs {
		if uri = strings.TrimSpace(uri); len(uri) <= maxText {
			m.URIs = append(m.URIs, uri)
		}
	}
	m.Updated = dateTime(x.Updated)
	// A time that cannot be read promises nothing, but the mapping is still the best that there is.
	if m.Expires = dateTime(x.Expires); m.Expires.IsZero() {
		switch strings.ToUpper(line(x.Expires)) {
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
		if t, err := time.Parse(layout, line(text)); err == nil && t.UTC().Year() > 1 && t.UTC().Year() <= 9999 {
			return t.UTC()
		}
	}
	return time.Time{}
}

// regions leaves out a boundary that it cannot read whole, which would seem larger than it is.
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
