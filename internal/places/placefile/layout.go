package placefile

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Mapping assigns a meaning to a column whose header is unknown or ambiguous. It is the value of --column.
type Mapping struct {
	header string
	field  field
}

// UnmarshalText reads "AP MAC=bssid", or "Notes=ignore".
func (m *Mapping) UnmarshalText(text []byte) error {
	at := strings.LastIndexByte(string(text), '=')
	*m = Mapping{fold(string(text[:max(at, 0)])), meaningOf(string(text[at+1:])).field}
	if m.header == "" || m.field == unknown {
		return fmt.Errorf(`%q is not a header and one of emsvc's columns, such as "AP MAC=bssid" or "Notes=ignore"`, text)
	}
	return nil
}

type column struct {
	meaning
	index  int
	header string
	folded string
	mapped bool // The meaning comes from a [Mapping], and is never reinterpreted.
}

// layout is what one sheet's header says about its rows.
type layout struct {
	columns []column // These are the columns that are used, sorted by rank.
	width   int
	unused  []string
	keyed   bool
	// namedByDescription is set for Teams sheets, in which an address without an ID is named by its description.
	namedByDescription bool
	// northAmerican is set for layouts from the US and Canada that have no country column.
	northAmerican bool
}

var errNoHeader = errors.New("no header: expected a row of column names such as bssid, street, city and floor")

func (o *Options) meaningOf(header string) (m meaning, mapped bool) {
	for _, mapping := range o.Columns {
		if mapping.header == fold(header) {
			return meaning{field: mapping.field}, true
		}
	}
	return meaningOf(header), false
}

func (o *Options) known(header string) bool {
	m, _ := o.meaningOf(header)
	return m.field != unknown || isBareMAC(fold(header))
}

func isBareMAC(folded string) bool {
	return strings.HasSuffix(folded, "mac") || strings.HasSuffix(folded, "macaddress")
}

func (o *Options) layoutOf(header []string) (*layout, error) {
	l := &layout{width: len(header)}
	for i, name := range header {
		m, mapped := o.meaningOf(name)
		l.columns = append(l.columns, column{m, i, clean(name), fold(name), mapped})
	}
	l.resolveWeakNames()
	l.keyed = l.has(func(c column) bool { return c.field.isKey() })
	if err := l.checkKey(); err != nil {
		return nil, err
	}
	l.resolveVendorHeaders()
	for _, c := range l.columns {
		if c.field == unknown && c.header != "" {
			l.unused = append(l.unused, fmt.Sprintf("%.40q%s", c.header, suggestion(c.folded)))
		}
	}
	l.columns = slices.DeleteFunc(l.columns, func(c column) bool { return c.field <= ignored })
	slices.SortStableFunc(l.columns, func(a, b column) int { return cmp.Compare(a.rank, b.rank) })
	switch named := l.namedByDescription || l.hasField(place) || l.hasField(addressID); {
	case len(l.columns) == 0 || len(l.columns) == 1 && !l.keyed:
		return nil, errNoHeader
	case !l.keyed && !named:
		return nil, fmt.Errorf(`no column is a key: node, bssid, chassis, subnet, terminal or place. Say which one is, as in --column "AP=bssid"%s`, l.unusedText())
	case l.keyed && !l.hasField(place) && !l.hasField(within) && !l.hasField(addressID) && !l.has(func(c column) bool { return c.field.isLocation() }):
		return nil, fmt.Errorf(`no column is a location, such as street, floor or place. Say which one is, as in --column "Etage=floor"%s`, l.unusedText())
	}
	return l, nil
}

func (l *layout) unusedText() string {
	if len(l.unused) == 0 {
		return ""
	}
	return "; not understood: " + strings.Join(l.unused[:min(len(l.unused), 30)], ", ")
}

func (l *layout) has(test func(column) bool) bool { return slices.ContainsFunc(l.columns, test) }

func (l *layout) hasField(f field) bool { return l.has(func(c column) bool { return c.field == f }) }

func (l *layout) hasHeader(folded ...string) bool {
	return l.has(func(c column) bool { return slices.Contains(folded, c.folded) })
}

// reinterpret changes the meaning of the columns that have a header.
func (l *layout) reinterpret(folded string, f field) {
	for i, c := range l.columns {
		if c.folded == folded && !c.mapped && c.field != ignored {
			l.columns[i].meaning = meaning{field: f}
		}
	}
}

// resolveWeakNames drops the meaning of each column with a weak name, if a better column exists.
func (l *layout) resolveWeakNames() {
	for i, c := range l.columns {
		if !c.weak {
			continue
		}
		// Without a port column, a "device" may be any kind of device and not a switch.
		anyDevice := c.field == chassis && c.folded == "device" && !l.hasField(port)
		better := func(other column) bool {
			rival := other.field == c.field || other.field.isKey() && c.field.isKey()
			return rival && (!other.weak || other.field == c.field && other.rank < c.rank)
		}
		if anyDevice || l.has(better) {
			l.columns[i].meaning = meaning{}
		}
	}
	// In a list of access points, a port column says where each is plugged in. It is not part of the key.
	if l.has(func(c column) bool { return c.field.isKey() }) && !l.hasField(node) && !l.hasField(chassis) && !l.hasField(objectID) {
		for i, c := range l.columns {
			if c.field == port {
				l.columns[i].meaning = meaning{}
			}
		}
	}
}

func (l *layout) checkKey() error {
	for _, c := range l.columns {
		if !l.keyed && c.field == unknown && isBareMAC(c.folded) {
			return fmt.Errorf("the column %q is ambiguous: a MAC may be that of a node, a radio, a switch or a terminal. "+
				"Say which, as in --column %q (or node, chassis, terminal, ignore)", c.header, c.header+"=bssid")
		}
	}
	if !l.keyed && l.hasField(port) {
		return errors.New(`there is a port, but no column says of which node or chassis. Say which one does, as in --column "Host=chassis"`)
	}
	return nil
}

// resolveVendorHeaders decides the meaning of the headers that different systems use differently.
func (l *layout) resolveVendorHeaders() {
	netBox := l.hasHeader("physicaladdress", "slug")
	if !netBox && !l.hasField(state) {
		l.reinterpret("region", state)
	} else if netBox {
		l.reinterpret("region", ignored)
	}
	if l.hasHeader("erlname") && l.hasHeader("phonenumber") && l.hasHeader("status") { // This is Cisco's list of emergency location identification numbers (ELINs).
		l.reinterpret("buildingname", ignored)
		l.reinterpret("note", ignored)
	}
	l.northAmerican = l.hasHeader("erlname", "zipcode", "zip") && !l.hasField(country)
	l.namedByDescription = l.hasField(objectID) || !l.keyed && l.hasHeader("companyname", "countryorregion") && l.hasField(description)
	if l.hasField(addressID) || l.hasField(within) || l.has(func(c column) bool { return c.field == place && !c.weak }) {
		return
	}
	switch {
	case !l.keyed && l.hasHeader("name"): // These are NetBox's sites, or RedSky's locations.
		for _, c := range l.columns {
			if c.field == place {
				l.reinterpret(c.folded, within)
			}
		}
		l.reinterpret("name", place)
	case l.hasField(place) || l.namedByDescription:
	case !l.keyed || !l.has(func(c column) bool { return c.field.isLocation() && c.folded != "location" && c.folded != "name" }):
		l.reinterpret("location", place) // RedSky refers to a named place in this column.
	}
}

// suggestion returns a hint such as " (floor?)" if a header is close to one of ours.
func suggestion(folded string) string {
	for _, name := range ourNames[node:] {
		if len(name) >= 4 && len(folded) < 30 && levenshtein.ComputeDistance(folded, fold(name)) <= 1+len(name)/8 {
			return " (" + name + "?)"
		}
	}
	return ""
}
