package capxml

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/util/xmltree"
)

const (
	maxName       = 512 // bytes of a sender, or an identifier
	maxReferences = 256
	maxWarnings   = 8
)

// value is an element's text, including the text of any markup inside it, and without surrounding space.
type value struct {
	text string
	line int
}

func (v *value) UnmarshalXML(d *xml.Decoder, _ xml.StartElement) error {
	v.line, _ = d.InputPos()
	var text []byte
	for depth := 1; depth > 0; {
		token, err := d.Token()
		switch token := token.(type) {
		case nil:
			return err
		case xml.CharData:
			text = append(text, token...)
		case xml.StartElement:
			depth, text = depth+1, append(text, ' ')
		case xml.EndElement:
			depth--
		}
		if depth > xmltree.MaxDepth {
			return errTooDeep
		}
	}
	v.text = string(bytes.TrimSpace(text))
	return nil
}

// alertXML matches elements by their local names, in any order.
type alertXML struct {
	Identifier []value   `xml:"identifier"`
	Sender     []value   `xml:"sender"`
	Sent       []value   `xml:"sent"`
	Status     []value   `xml:"status"`
	Type       []value   `xml:"msgType"`
	Scope      []value   `xml:"scope"`
	References []value   `xml:"references"`
	Infos      []infoXML `xml:"info"`
}

type infoXML struct {
	Language    value     `xml:"language"`
	Category    value     `xml:"category"`
	Event       value     `xml:"event"`
	Urgency     value     `xml:"urgency"`
	Severity    value     `xml:"severity"`
	Certainty   value     `xml:"certainty"`
	Effective   value     `xml:"effective"`
	Expires     value     `xml:"expires"`
	SenderName  value     `xml:"senderName"`
	Headline    value     `xml:"headline"`
	Description value     `xml:"description"`
	Instruction value     `xml:"instruction"`
	Web         value     `xml:"web"`
	Areas       []areaXML `xml:"area"`
}

// reader collects the first error and the warnings while an alert is parsed.
type reader struct {
	linesBefore int
	err         error
	warnings    []string
}

func (r *reader) reject(at value, cause string) {
	r.err = cmp.Or[error](r.err, Error{r.linesBefore + max(at.line, 1), cause})
}

func (r *reader) warn(at value, cause string) {
	if len(r.warnings) < maxWarnings {
		r.warnings = append(r.warnings, Error{r.linesBefore + at.line, cause}.Error())
	}
}

func (f found) read() (Alert, error) {
	var x alertXML
	if err := xmltree.Decode(bytes.NewReader(f.document), bulletin.MaxDocument, &x); err != nil {
		return Alert{}, err
	}
	r := reader{linesBefore: f.linesBefore}
	a := Alert{Document: f.document}
	a.Identifier, a.Sender = r.required("identifier", x.Identifier).text, r.required("sender", x.Sender).text
	a.Sent = r.time("sent", r.required("sent", x.Sent), time.UTC)
	a.Status, a.Type, a.Scope = r.oneOf("status", x.Status, Statuses), r.oneOf("msgType", x.Type, messageTypes), r.oneOf("scope", x.Scope, scopes)
	if f.envelopeStatus != "" && a.Status == Actual {
		a.Status = cmp.Or(Spelling(f.envelopeStatus, Statuses), "Test")
		r.warn(x.Status[0], fmt.Sprintf("the alert says Actual, but its envelope says %.32q", f.envelopeStatus))
	}
	for _, references := range x.References {
		a.References = append(a.References, r.references(references)...)
	}
	for _, info := range x.Infos {
		a.Infos = append(a.Infos, r.info(info))
	}
	switch {
	case r.err != nil:
	case len(a.References) > maxReferences:
		r.reject(x.References[0], fmt.Sprintf("more than %d references", maxReferences))
	case a.Type == TypeCancel && len(a.References) == 0:
		r.warn(x.Type[0], "a Cancel without <references> ends only earlier messages with its own identifier")
	}
	a.Warnings = r.warnings
	return a, r.err
}

func (r *reader) required(name string, all []value) (v value) {
	if len(all) > 0 {
		v = all[0]
	}
	switch {
	case v.text == "":
		r.reject(v, "the alert has no <"+name+">")
	case len(v.text) > maxName:
		r.reject(v, fmt.Sprintf("<%s> is longer than %d bytes", name, maxName))
	case slices.ContainsFunc(all, func(other value) bool { return other.text != v.text }):
		r.reject(all[len(all)-1], "the alert has more than one <"+name+">")
	}
	return v
}

func (r *reader) oneOf(name string, all []value, allowed []string) string {
	v := r.required(name, all)
	word := Spelling(v.text, allowed)
	if word == "" {
		r.reject(v, fmt.Sprintf("<%s> is %.32q, and not one of %s", name, v.text, strings.Join(allowed, ", ")))
	}
	return word
}

// Spelling returns a word as CAP spells it, or "" if it is not allowed.
func Spelling(word string, allowed []string) string {
	if i := slices.IndexFunc(allowed, func(a string) bool { return strings.EqualFold(a, word) }); i >= 0 {
		return allowed[i]
	}
	return ""
}

// CAP 1.1 allows a time without a zone. Such a time is read in the zone that makes the alert last longest.
var earliestZone, latestZone = time.FixedZone("", 14*3600), time.FixedZone("", -12*3600)

func parseTime(text string, zone *time.Location) (t time.Time, ok bool) {
	text = strings.Replace(strings.ToUpper(text), " ", "T", 1)
	for _, clock := range []string{"2006-01-02T15:04:05", "2006-01-02T15:04"} {
		for _, offset := range []string{"Z07:00", "Z0700", "Z07", ""} {
			if t, err := time.ParseInLocation(clock+offset, text, zone); err == nil {
				return t.UTC().Truncate(time.Second), t.UTC().Year() > 0 && t.UTC().Year() <= 9999
			}
		}
	}
	return t, false
}

func (r *reader) time(name string, v value, zone *time.Location) time.Time {
	t, ok := parseTime(v.text, zone)
	if !ok && v.text != "" {
		r.reject(v, fmt.Sprintf("<%s> is %.40q, and not a time such as 2030-01-31T14:00:00-07:00", name, v.text))
	}
	return t
}

// references parses a <references> element. It tolerates spaces within a sender or
// an identifier and around the commas, and a missing time.
func (r *reader) references(v value) (all []Reference) {
	for fields := strings.Split(v.text, ","); v.text != "" && len(all) <= maxReferences; fields = fields[2:] {
		if len(fields) < 3 {
			r.warn(v, fmt.Sprintf("the reference %.80q is not sender,identifier,sent", strings.Join(fields, ",")))
			break
		}
		sent, next := strings.TrimSpace(fields[2]), ""
		if i := strings.IndexFunc(sent, unicode.IsSpace); i >= 0 {
			sent, next = sent[:i], sent[i:]
		}
		reference := Reference{Sender: strings.TrimSpace(fields[0]), Identifier: strings.TrimSpace(fields[1])}
		if t, ok := parseTime(sent, time.UTC); ok {
			reference.Sent = t
		}
		if len(reference.Sender) <= maxName && len(reference.Identifier) <= maxName {
			all = append(all, reference)
		}
		fields[2] = next
		if next == "" && len(fields) > 3 {
			fields = fields[1:] // The sender has used a comma where CAP has a space.
		} else if next == "" {
			break
		}
	}
	return all
}

func (r *reader) info(x infoXML) Info {
	info := Info{
		Language: cmp.Or(x.Language.text, "en-US"), Category: Spelling(x.Category.text, Categories), Event: x.Event.text,
		Urgency:   cmp.Or(Spelling(x.Urgency.text, Urgencies), unknown),
		Severity:  cmp.Or(Spelling(x.Severity.text, Severities), unknown),
		Certainty: cmp.Or(Spelling(x.Certainty.text, Certainties), unknown),
		Effective: r.time("effective", x.Effective, earliestZone), Expires: r.time("expires", x.Expires, latestZone),
		SenderName: x.SenderName.text, Web: x.Web.text,
		Headline: x.Headline.text, Description: x.Description.text, Instruction: x.Instruction.text,
	}
	info.AreaName, info.Area = r.areas(x.Areas)
	return info
}
