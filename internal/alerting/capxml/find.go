package capxml

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/util/xmltree"
)

const (
	// MaxInput is the largest input that is read, in any encoding and including any
	// envelope. One alert in it may have up to [bulletin.MaxDocument] bytes.
	MaxInput = 4 << 20

	maxAlerts     = 1000
	maxInfos      = 256
	maxNamespaces = 64
	namespace     = "urn:oasis:names:tc:emergency:cap:"
)

// ErrNoAlert means that the input is XML, but contains no CAP alert.
var ErrNoAlert = errors.New("it contains no CAP alert")

// Error says why a message was rejected, and where.
type Error struct {
	Line  int
	Cause string
}

func (e Error) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Cause) }

// Read returns the alerts in a document, which is either a bare alert, or EDXL-DE or any other XML
// that contains alerts. With an error it still returns those that it could read.
func Read(input []byte) (alerts []Alert, err error) {
	if len(input) > MaxInput {
		return nil, fmt.Errorf("%w: more than %d bytes", xmltree.ErrTooBig, MaxInput)
	}
	text, err := toUTF8(input)
	if err != nil {
		return nil, err
	}
	all, err := find(text)
	if _, broken := errors.AsType[*xml.SyntaxError](err); broken {
		all, err = find(repairXML(text))
	}
	if syntax, broken := errors.AsType[*xml.SyntaxError](err); broken {
		return nil, Error{syntax.Line, fmt.Sprintf("not XML: %.100q", syntax.Msg)}
	} else if err != nil {
		return nil, err
	} else if len(all) == 0 {
		return nil, ErrNoAlert
	}
	var problems []error
	for _, f := range all {
		if alert, err := f.read(); err != nil {
			problems = append(problems, err)
		} else {
			alerts = append(alerts, alert)
		}
	}
	return alerts, errors.Join(problems...)
}

// found is an alert that has been extracted from its envelope, but not parsed yet.
type found struct {
	document       []byte
	linesBefore    int
	envelopeStatus string
}

// finder walks a document once to find its alerts, and enforces the limits on size and depth.
type finder struct {
	*xml.Decoder
	text           []byte
	envelopeStatus string
	found          []found
	size           int
}

func find(text []byte) ([]found, error) {
	f := finder{Decoder: xml.NewDecoder(bytes.NewReader(text)), text: text}
	if err := f.walk(0, nil); !errors.Is(err, io.EOF) {
		return nil, err
	}
	f.applyEnvelopeStatus(0)
	return f.found, nil
}

// applyEnvelopeStatus gives the status of an envelope that has just ended to the alerts in it, which start at index first.
func (f *finder) applyEnvelopeStatus(first int) {
	for i := first; i < len(f.found); i++ {
		f.found[i].envelopeStatus = cmp.Or(f.found[i].envelopeStatus, f.envelopeStatus)
	}
}

// walk reads to the end of the current element. namespaces has the declarations in scope, by attribute name.
func (f *finder) walk(depth int, namespaces map[string]string) error {
	for {
		offset := f.InputOffset()
		line, _ := f.InputPos()
		token, err := f.Token()
		if _, ended := token.(xml.EndElement); ended || err != nil {
			return err
		}
		switch start, started := token.(xml.StartElement); {
		case !started:
		case depth == xmltree.MaxDepth:
			return errTooDeep
		case start.Name.Local == "alert" && (strings.HasPrefix(start.Name.Space, namespace) || depth == 0):
			err = f.extract(start, offset, line, depth, namespaces)
		case start.Name.Local == "distributionStatus":
			var status value
			err = f.DecodeElement(&status, &start)
			if !strings.EqualFold(status.text, Actual) && status.text != "" {
				f.envelopeStatus = status.text
			}
		default:
			inner := inherit(namespaces, declarations(start))
			if len(inner) > maxNamespaces {
				return fmt.Errorf("%w: more than %d namespaces", xmltree.ErrTooBig, maxNamespaces)
			}
			outer, first := f.envelopeStatus, len(f.found)
			err = f.walk(depth+1, inner)
			if strings.EqualFold(start.Name.Local, "EDXLDistribution") {
				f.applyEnvelopeStatus(first)
				f.envelopeStatus = outer // A feed may have a test envelope next to a real one.
			}
		}
		if err != nil {
			return err
		}
	}
}

var errTooDeep = fmt.Errorf("%w: more than %d levels", xmltree.ErrTooBig, xmltree.MaxDepth)

func declarations(start xml.StartElement) map[string]string {
	declared := map[string]string{}
	for _, a := range start.Attr {
		if a.Name.Space == "xmlns" {
			declared["xmlns:"+a.Name.Local] = a.Value
		} else if a.Name == (xml.Name{Local: "xmlns"}) {
			declared["xmlns"] = a.Value
		}
	}
	return declared
}

func inherit(outer, own map[string]string) map[string]string {
	if len(own) == 0 {
		return outer
	}
	all := maps.Collect(maps.All(outer))
	maps.Copy(all, own)
	return all
}

// extract copies out the alert that has just started, and adds the namespace declarations that it inherits from its envelope.
func (f *finder) extract(start xml.StartElement, offset int64, line, depth int, namespaces map[string]string) error {
	tagEnd := f.InputOffset() - 1
	if err := f.skipAlert(depth, offset); err != nil {
		return err
	}
	alert := found{document: f.text}
	if depth > 0 {
		if f.text[tagEnd-1] == '/' {
			tagEnd--
		}
		document, own := bytes.NewBufferString(declaration), declarations(start)
		document.Write(f.text[offset:tagEnd])
		for _, name := range slices.Sorted(maps.Keys(namespaces)) {
			if _, overridden := own[name]; !overridden {
				document.WriteString(" " + name + `="`)
				xml.Escape(document, []byte(namespaces[name]))
				document.WriteByte('"')
			}
		}
		alert = found{document: append(document.Bytes(), f.text[tagEnd:f.InputOffset()]...), linesBefore: line - 1}
	} else if len(f.found) > 0 {
		return Error{line, "a second alert follows the first: give each a file, or put them in EDXL-DE"}
	}
	f.size += len(alert.document)
	if len(f.found) == maxAlerts || f.size > 2*MaxInput {
		return fmt.Errorf("%w: more than %d alerts, or %d bytes of them", xmltree.ErrTooBig, maxAlerts, 2*MaxInput)
	}
	f.found = append(f.found, alert)
	return nil
}

func (f *finder) skipAlert(outside int, offset int64) error {
	for depth, infos := outside+1, 0; depth > outside; {
		token, err := f.Token()
		if err != nil {
			return err
		}
		switch token := token.(type) {
		case xml.StartElement:
			depth++
			if token.Name.Local == "info" {
				infos++
			}
		case xml.EndElement:
			depth--
		}
		switch {
		case depth > xmltree.MaxDepth:
			return errTooDeep
		case infos > maxInfos:
			return fmt.Errorf("%w: more than %d <info> in an alert", xmltree.ErrTooBig, maxInfos)
		case f.InputOffset()-offset > bulletin.MaxDocument:
			return fmt.Errorf("%w: an alert of more than %d bytes", xmltree.ErrTooBig, bulletin.MaxDocument)
		}
	}
	return nil
}
