package placefile

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Mapping says what a column means, where its header does not.
type Mapping struct {
	header string
	field  field
}

// UnmarshalText reads "AP MAC=bssid", or "Notes=ignore".
func (m *Mapping) UnmarshalText(text []byte) error {
	at := strings.LastIndexByte(string(text), '=')
	*m = Mapping{fold(string(text[:max(at, 0)])), meaningOf(string(text[at+1:])).field}
	if m.header == "" || m.field == unknown {
		return fmt.Errorf(`%q is not a header and one of our columns, such as "AP MAC=bssid" or "Notes=ignore"`, text)
	}
	return nil
}

type column struct {
	meaning
	index  int
	header string
	folded string
	mapped bool // by the operator, whose word is final
}

// layout is what one sheet's header says about its rows.
type layout struct {
	columns []column // those that count, the best claim first
	width   int
	unused  []string
	keyed   bool
	// described is for Teams' sheets, where an address without an id is known by its description.
	described bool
	// american is for layouts that have no country because they are of one.
	american bool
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
	l.settleWeak()
	l.keyed = l.has(func(c column) bool { return c.field.isKey() })
	if err := l.checkKey(); err != nil {
		return nil, err
	}
	l.recognise()
	for _, c := range l.columns {
		if c.field == unknown && c.header != "" {
			l.unused = append(l.unused, fmt.Sprintf("%.40q%s", c.header, suggestion(c.folded)))
		}
	}
	l.columns = slices.DeleteFunc(l.columns, func(c column) bool { return c.field <= ignored })
	slices.SortStableFunc(l.columns, func(a, b column) int { return cmp.Compare(a.rank, b.rank) })
	switch named := l.described || l.hasField(place) || l.hasField(addressID); {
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

// reread gives the column with a header another meaning.
func (l *layout) reread(folded string, f field) {
	for i, c := range l.columns {
		if c.folded == folded && !c.mapped && c.field != ignored {
			l.columns[i].meaning = meaning{field: f}
		}
	}
}

func (l *layout) settleWeak() {
	for i, c := range l.columns {
		if c.weak && l.has(func(other column) bool {
			rival := other.field == c.field || other.field.isKey() && c.field.isKey()
			if c.field == chassis && !l.hasField(port) && c.folded == "device" {
				return true // any kind of device
			}
			return rival && (!other.weak || other.field == c.field && other.rank < c.rank)
		}) {
			l.columns[i].meaning = meaning{}
		}
	}
	// In a list of access points, the port is where each is plugged in.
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

// recognise settles the headers that mean one thing in one system and another in the next.
func (l *layout) recognise() {
	netBox := l.hasHeader("physicaladdress", "slug")
	if !netBox && !l.hasField(state) {
		l.reread("region", state)
	} else if netBox {
		l.reread("region", ignored)
	}
	if l.hasHeader("erlname") && l.hasHeader("phonenumber") && l.hasHeader("status") { // Cisco's list of ELINs
		l.reread("buildingname", ignored)
		l.reread("note", ignored)
	}
	l.american = l.hasHeader("erlname", "zipcode", "zip") && !l.hasField(country)
	l.described = l.hasField(objectID) || !l.keyed && l.hasHeader("companyname", "countryorregion") && l.hasField(description)
	if l.hasField(addressID) || l.hasField(within) || l.has(func(c column) bool { return c.field == place && !c.weak }) {
		return
	}
	switch {
	case !l.keyed && l.hasHeader("name"): // NetBox's sites, and RedSky's locations
		for _, c := range l.columns {
			if c.field == place {
				l.reread(c.folded, within)
			}
		}
		l.reread("name", place)
	case l.hasField(place) || l.described:
	case !l.keyed || !l.has(func(c column) bool { return c.field.isLocation() && c.folded != "location" && c.folded != "name" }):
		l.reread("location", place) // RedSky
	}
}

func suggestion(folded string) string {
	for _, name := range ourNames[node:] {
		if len(name) >= 4 && len(folded) < 30 && levenshtein.ComputeDistance(folded, fold(name)) <= 1+len(name)/8 {
			return " (" + name + "?)"
		}
	}
	return ""
}
