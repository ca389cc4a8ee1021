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

// MaxSize is how long a PIDF-LO that we read may be.
const MaxSize = 256 << 10

// Info is an element that holds addresses and shapes, for [xmltree.Decode] to fill in. Its
// children are known by their local names, since even the RFCs' examples get namespaces wrong.
type Info struct {
	Addresses []civicAddress `xml:"civicAddress"`
	shapes
	Wrapped shapes `xml:"location"` // as in RFC 6442 §5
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

// Civic returns the first address; any others are translations. whole is false if it has elements unknown to us.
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

// Location returns the address and the first shape, as the circle that holds it.
func (i Info) Location() (place location.Location, err error) {
	areas, err := i.Areas()
	if err != nil {
		return place, err
	} else if len(areas) > 0 {
		place.Position = areas[0].Centre
	}
	place.Civic, _ = i.Civic()
	return place, place.Check()
}

type holder struct {
	Direct   []Info `xml:"geopriv>location-info"`
	InStatus []Info `xml:"status>geopriv>location-info"`
}

// Presence is a PIDF-LO, which may lie within another document.
type Presence struct {
	Devices []holder `xml:"device"`
	Tuples  []holder `xml:"tuple"`
	Persons []holder `xml:"person"`
}

// Location returns the place that ranks first (RFC 5491 §3, rule 8). If that is only an address or only a shape, the
// next device or tuple may give the other. A person adds nothing to a device, since they may be apart.
func (p Presence) Location() (place location.Location, err error) {
	for _, holders := range [][]holder{slices.Concat(p.Devices, p.Tuples), p.Persons} {
		for _, h := range holders {
			for _, info := range slices.Concat(h.Direct, h.InStatus) {
				found, problem := info.Location()
				if problem != nil {
					err = problem
					continue
				}
				if place.Civic == (location.Civic{}) {
					place.Civic = found.Civic
				}
				if !place.Known() {
					place.Position = found.Position
				}
			}
		}
		if !place.IsZero() {
			return place, nil
		}
	}
	return place, cmp.Or(err, errors.New("the PIDF-LO holds no location"))
}

// Read returns the place in a PIDF-LO document.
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
