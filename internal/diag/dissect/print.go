package dissect

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

// summaryFields are the fields that [Frame.String] shows.
var summaryFields = []string{"node", "rank", "metric", "origin", "counter", "exceed", "count", "serial", "piece"}

// String is the frame on one line, as in "up 79a631eede1bf9c9 sealed counter=7 via 02:00:00:00:00:02/5 < 02:00:00:00:00:01/1".
func (d Frame) String() string {
	words := []string{d.Kind, d.Connection, d.Message}
	for _, f := range d.Fields {
		if slices.Contains(summaryFields, f.Name) {
			words = append(words, f.Name+"="+f.Value)
		}
	}
	if len(d.Hops) > 0 {
		words = append(words, "via", d.Path())
	}
	if d.Malformed != "" {
		words = append(words, "MALFORMED: "+d.Malformed)
	}
	return join(" ", words)
}

// Path returns the nodes and ports of the chain, newest first.
func (d Frame) Path() string {
	var hops []string
	for _, h := range d.Hops {
		hops = append(hops, h.name())
	}
	return strings.Join(hops, " < ")
}

// Details returns a line for the header, for each hop and for each field.
func (d Frame) Details() (lines []string) {
	if d.Connection != "" {
		lines = append(lines, fmt.Sprintf("header: hops %d, payload %d bytes%s", len(d.Hops), d.Length,
			when(d.Admitted, ", admitted")+when(d.Avoid != 0, fmt.Sprintf(", avoids the PONA marked %d", d.Avoid))))
	}
	for _, h := range d.Hops {
		lines = append(lines, "hop "+h.String())
	}
	for _, f := range d.Fields {
		lines = append(lines, f.Name+": "+f.Value)
	}
	return lines
}

func (h Hop) name() string {
	special := map[uint16]string{chain.DaemonPort: "daemon", chain.GatewayPort: "gateway"}
	return h.Node.String() + "/" + cmp.Or(h.PortName, special[h.Port], fmt.Sprint(h.Port))
}

func (h Hop) String() string {
	name := h.name() + when(h.NodeName != "", fmt.Sprintf(" %q", h.NodeName))
	details := []string{
		when(h.Medium != chain.MediumUnknown.String(), h.Medium+" ") + "from " + h.Source.String(),
		when(h.VLAN != 0, fmt.Sprint("VLAN ", h.VLAN)),
		when(h.Edge, "edge"),
		when(h.Gateway, "by gateway"),
		when(h.Position.Known(), "at "+location.Location{Position: h.Position}.String()),
		cmp.Or(when(h.KeyNumber != 0, fmt.Sprint("key ", h.KeyNumber)), "no key"),
		h.Check,
	}
	return name + ": " + join(", ", details) + when(h.Place != "", "; "+h.Place)
}

// when returns text if a condition holds, and otherwise "".
func when(is bool, text string) string {
	if is {
		return text
	}
	return ""
}

func join(separator string, parts []string) string {
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), separator)
}
