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

// leftOut is why a feature is of no use, though the file is sound.
type leftOut string

func (l leftOut) Error() string { return string(l) }

// fields are those of NENA's data model, and the names met in published layers.
type fields struct{ uri, urn, agencyType, name, otherName, number, effective, expire, updated string }

var separators = strings.NewReplacer("_", "", " ", "", "-", "")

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
			text = string(raw) // a number
		}
		switch text = strings.Join(strings.Fields(text), " "); {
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

func (f feature) fill(b *Boundary) error {
	given, err := readFields(f.Properties)
	if b.Name, b.Number = cmp.Or(given.name, given.otherName), given.number; err != nil {
		return err
	}
	if b.Parts, err = f.Geometry.parts(); err != nil {
		return err
	} else if len(b.Parts) == 0 {
		return leftOut("has no geometry")
	}
	if b.Service, err = given.service(); err != nil {
		return err
	}
	if given.uri == "" {
		return fmt.Errorf("has no ServiceURI, the SIP URI of its PSAP; its fields are %.300q", strings.Join(slices.Sorted(maps.Keys(f.Properties)), ", "))
	} else if !IsSIP(given.uri) {
		return fmt.Errorf("ServiceURI %q is not a SIP URI, such as sip:psap@example.org", given.uri)
	}
	scheme, rest, _ := strings.Cut(given.uri, ":")
	b.URI = strings.ToLower(scheme) + ":" + rest
	b.Updated, _ = date("DateUpdate", given.updated) // no call depends on it
	if b.Effective, err = date("Effective", given.effective); err != nil {
		return err
	}
	if b.Expire, err = date("Expire", given.expire); err == nil && !b.Expire.IsZero() && b.Expire.Before(b.Effective) {
		return errors.New("its Expire is before its Effective")
	}
	return err
}

// agencyTypes serve in layers that have no ServiceURN.
var agencyTypes = map[string]string{"fire": ".fire", "law": ".police", "police": ".police", "ems": ".ambulance"}

func (f fields) service() (string, error) {
	if f.urn == "" {
		return serviceurn.SOS + agencyTypes[strings.ToLower(f.agencyType)], nil
	} else if urn, ok := serviceurn.Parse(f.urn); ok {
		return urn, nil
	} else if strings.HasPrefix(strings.ToLower(f.urn), "urn:") {
		return "", leftOut(fmt.Sprintf("is for %q, which no caller can ask for", f.urn))
	}
	return "", fmt.Errorf("ServiceURN %q is not a service, such as urn:service:sos", f.urn)
}

// date reads ISO 8601, GDAL's form with slashes, and ArcGIS's milliseconds. Without a zone it is UTC.
func date(field, text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	// Fewer digits could as well be seconds, or a day without its dashes.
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
