package boundary

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
)

const maxFieldSize = 1024

type feature struct {
	Properties map[string]json.RawMessage `json:"properties"`
	Geometry   *geometry                  `json:"geometry"`
}

// skippedError says why a feature is skipped. It causes a warning, and does not make the file invalid.
type skippedError string

func (l skippedError) Error() string { return string(l) }

// fields are the properties of a feature that are used. They come from NENA's GIS data model.
type fields struct{ uri, urn, agencyType, name, otherName, number, effective, expire, updated string }

var separators = strings.NewReplacer("_", "", " ", "", "-", "")

// named returns the field for a property's name, or nil. It also knows the other names that published layers use.
func (f *fields) named(key string) *string {
	switch separators.Replace(strings.ToLower(key)) {
	case "serviceuri", "uri":
		return &f.uri
	case "serviceurn", "urn":
		return &f.urn
	case "agencytype":
		return &f.agencyType
	case "dsplayname", "displayname":
		return &f.name
	case "name", "psapname", "agencyname":
		return &f.otherName
	case "servicenum", "servicenumber":
		return &f.number
	case "effective":
		return &f.effective
	case "expire", "expires":
		return &f.expire
	case "dateupdate":
		return &f.updated
	}
	return nil
}

func readFields(properties map[string]json.RawMessage) (f fields, err error) {
	for _, key := range slices.Sorted(maps.Keys(properties)) {
		into, raw := f.named(key), properties[key]
		if into == nil {
			continue
		}
		var text string
		if json.Unmarshal(raw, &text) != nil {
			text = string(raw) // The value is a number.
		}
		text = strings.Join(strings.Fields(text), " ")
		switch {
		case !utf8.Valid(raw):
			return f, fmt.Errorf("%s is not UTF-8 text: save the file as UTF-8", key)
		case len(text) > maxFieldSize:
			return f, fmt.Errorf("%s is longer than %d bytes", key, maxFieldSize)
		case *into == "":
			*into = text
		case text != "" && text != *into && into != &f.otherName:
			return f, fmt.Errorf("%s is given twice, as %q and %q", key, *into, text)
		}
	}
	return f, nil
}

var sipURI = regexp.MustCompile(`^(?i:sips?):([^\s<>"@]+@)?[\w\[][^\s<>"@]*$`)

// IsSIP reports whether text has the look of a SIP URI.
func IsSIP(text string) bool { return sipURI.MatchString(text) }

// fill converts the feature to a boundary. It sets the name even if it fails, so that the error can give that.
func (f feature) fill(b *Boundary) error {
	given, err := readFields(f.Properties)
	b.Name, b.Number = cmp.Or(given.name, given.otherName), given.number
	if err != nil {
		return err
	}
	b.Parts, err = f.Geometry.parts()
	if err != nil {
		return err
	} else if len(b.Parts) == 0 {
		return skippedError("has no geometry")
	}
	b.Service, err = given.service()
	if err != nil {
		return err
	}
	if given.uri == "" {
		return fmt.Errorf("has no ServiceURI, the SIP URI of its PSAP; its fields are %.300q", strings.Join(slices.Sorted(maps.Keys(f.Properties)), ", "))
	} else if !IsSIP(given.uri) {
		return fmt.Errorf("ServiceURI %q is not a SIP URI, such as sip:psap@example.org", given.uri)
	}
	scheme, rest, _ := strings.Cut(given.uri, ":")
	b.URI = strings.ToLower(scheme) + ":" + rest
	b.Updated, _ = date("DateUpdate", given.updated) // The error is ignored, because routing does not use this date.
	b.Effective, err = date("Effective", given.effective)
	if err != nil {
		return err
	}
	b.Expire, err = date("Expire", given.expire)
	if err == nil && !b.Expire.IsZero() && b.Expire.Before(b.Effective) {
		return errors.New("its Expire is before its Effective")
	}
	return err
}

// agencyTypes gives the sub-service for layers that have an AgencyType and no ServiceURN.
var agencyTypes = map[string]string{"fire": ".fire", "law": ".police", "police": ".police", "ems": ".ambulance"}

func (f fields) service() (string, error) {
	if f.urn == "" {
		return serviceurn.SOS + agencyTypes[strings.ToLower(f.agencyType)], nil
	} else if urn, ok := serviceurn.Parse(f.urn); ok {
		return urn, nil
	} else if strings.HasPrefix(strings.ToLower(f.urn), "urn:") {
		return "", skippedError(fmt.Sprintf("is for %q, which no caller can ask for", f.urn))
	}
	return "", fmt.Errorf("ServiceURN %q is not a service, such as urn:service:sos", f.urn)
}

// date parses ISO 8601, GDAL's form with slashes, and ArcGIS's milliseconds since 1970. A date without a zone is in UTC.
func date(field, text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	// A number with fewer digits is refused, because it could as well be seconds, or a date without its dashes.
	if milliseconds, err := strconv.ParseInt(text, 10, 64); err == nil && len(text) >= 12 && len(text) <= 15 {
		return time.UnixMilli(milliseconds).UTC(), nil
	}
	iso := strings.Replace(strings.ReplaceAll(strings.ToUpper(text), "/", "-"), " ", "T", 1)
	for _, clock := range []string{"T15:04:05", "T15:04", ""} {
		for _, zone := range []string{"Z07:00", "Z0700", "Z07", ""} {
			if t, err := time.Parse(time.DateOnly+clock+zone, iso); err == nil {
				return t.UTC(), nil
			}
		}
	}
	return time.Time{}, fmt.Errorf("%s %q is not a date with the year first, such as 2027-01-31T00:00:00Z", field, text)
}
