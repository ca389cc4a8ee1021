package capxml

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/util/xmltree"
)

// formatTime writes UTC as "-00:00", because CAP 1.2 §3.3.2 forbids "Z".
func formatTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format("2006-01-02T15:04:05") + "-00:00"
}

// Write returns the alert in CAP 1.2.
func (a Alert) Write() []byte {
	var references []string
	for _, reference := range a.References {
		references = append(references, reference.String())
	}
	text := xmltree.Text
	elements := []xmltree.Element{
		text("identifier", a.Identifier), text("sender", a.Sender), text("sent", formatTime(a.Sent)),
		text("status", a.Status), text("msgType", a.Type), text("scope", a.Scope), text("references", strings.Join(references, " ")),
	}
	for _, i := range a.Infos {
		elements = append(elements, xmltree.New("info",
			text("language", i.Language), text("category", cmp.Or(i.Category, "Other")), text("event", cmp.Or(i.Event, i.Title())),
			text("urgency", cmp.Or(i.Urgency, unknown)), text("severity", cmp.Or(i.Severity, unknown)), text("certainty", cmp.Or(i.Certainty, unknown)),
			text("effective", formatTime(i.Effective)), text("expires", formatTime(i.Expires)), text("senderName", i.SenderName),
			text("headline", i.Headline), text("description", i.Description), text("instruction", i.Instruction), text("web", i.Web),
			writeArea(i.AreaName, i.Area)))
	}
	return xmltree.New("alert", elements...).With("xmlns", namespace+"1.2").Document()
}

func writeArea(name string, area bulletin.Area) xmltree.Element {
	if name == "" && len(area.Polygons)+len(area.Circles)+len(area.Geocodes) == 0 {
		return xmltree.Element{}
	}
	number := func(n float64) string { return strconv.FormatFloat(n, 'f', -1, 64) }
	point := func(p bulletin.Point) string { return number(p.Latitude) + "," + number(p.Longitude) }
	elements := []xmltree.Element{xmltree.Text("areaDesc", cmp.Or(name, "This area"))}
	for _, ring := range area.Polygons {
		var points []string
		for _, p := range ring {
			points = append(points, point(p))
		}
		elements = append(elements, xmltree.Text("polygon", strings.Join(points, " ")))
	}
	for _, c := range area.Circles {
		elements = append(elements, xmltree.Text("circle", point(c.Center)+" "+number(c.Radius/metresPerKilometre)))
	}
	for _, code := range area.Geocodes {
		elements = append(elements, xmltree.New("geocode", xmltree.Text("valueName", code.Name), xmltree.Text("value", code.Value)))
	}
	return xmltree.New("area", elements...)
}
