package pidf

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/util/xmltree"
	"github.com/emsvc/emsvc/location"
)

// MaxSize is the largest PIDF-LO that is read, in bytes.
const MaxSize = 256 << 10

// Info is an element that holds addresses and shapes, for [xmltree.Decode] to fill in. Its children are matched by
// their local names, since even the RFCs' examples get namespaces wrong.
type Info struct {
	Addresses []civicAddress `xml:"civicAddress"`
	shapes
	Wrapped shapes `xml:"location"` // RFC 6442 §5 wraps shapes like this.
}

type civicAddress struct {
	XMLName  xml.Name
	Elements []struct {
		XMLName xml.Name
		Text    string `xml:",chardata"`
	} `xml:",any"`
}

// fieldOf has the index in [location.Civic] of each RFC 5139 name.
var fieldOf = func() map[string]int {
	fields := map[string]int{}
	for field := range reflect.TypeFor[location.Civic]().Fields() {
		fields[cmp.Or(field.Tag.Get("rfc"), field.Tag.Get("toml"))] = field.Index[0]
	}
	return fields
}()

// Civic returns the first address, since any others are translations of it. whole is false if the address has elements
// that [location.Civic] has no field for.
func (i Info) Civic() (address location.Civic, whole bool) {
	if len(i.Addresses) == 0 {
		return address, true
	}
	whole = true
	for _, e := range i.Addresses[0].Elements {
		if field, known := fieldOf[e.XMLName.Local]; known && e.XMLName.Space == i.Addresses[0].XMLName.Space {
			reflect.ValueOf(&address).Elem().Field(field).SetString(strings.Join(strings.Fields(e.Text), " "))
		} else {
			whole = false
		}
	}
	address.Country = strings.ToUpper(address.Country)
	return address, whole
}

// Location returns the address and the first shape. The shape is converted to a circle that contains it.
func (i Info) Location() (loc location.Location, err error) {
	areas, err := i.Areas()
	if err != nil {
		return loc, err
	} else if len(areas) > 0 {
		loc.Position = areas[0].Centre
	}
	loc.Civic, _ = i.Civic()
	return loc, loc.Check()
}

// presenceComponent is a <device>, a <tuple> or a <person>.
type presenceComponent struct {
	Direct   []Info `xml:"geopriv>location-info"`
	InStatus []Info `xml:"status>geopriv>location-info"`
}

// Presence is a PIDF-LO, which may lie within another document.
type Presence struct {
	Devices []presenceComponent `xml:"device"`
	Tuples  []presenceComponent `xml:"tuple"`
	Persons []presenceComponent `xml:"person"`
}

// Location returns the location that ranks first (RFC 5491 §3, rule 8). If that is only an address or only a shape, the
// next device or tuple may supply the other. A person's location is never merged with a device's, because the two may
// be apart.
func (p Presence) Location() (loc location.Location, err error) {
	for _, components := range [][]presenceComponent{slices.Concat(p.Devices, p.Tuples), p.Persons} {
		for _, h := range components {
			for _, info := range slices.Concat(h.Direct, h.InStatus) {
				found, problem := info.Location()
				if problem != nil {
					err = problem
					continue
				}
				if loc.Civic == (location.Civic{}) {
					loc.Civic = found.Civic
				}
				if !loc.Known() {
					loc.Position = found.Position
				}
			}
		}
		if !loc.IsZero() {
			return loc, nil
		}
	}
	return loc, cmp.Or(err, errors.New("the PIDF-LO holds no location"))
}

// Read returns the location in a PIDF-LO document.
func Read(r io.Reader) (location.Location, error) {
	var document struct {
		XMLName xml.Name
		Presence
	}
	if err := xmltree.Decode(r, MaxSize, &document); err != nil {
		return location.Location{}, err
	} else if document.XMLName.Local != "presence" {
		return location.Location{}, fmt.Errorf("not a PIDF-LO, but <%.32s>", document.XMLName.Local)
	}
	return document.Location()
}
