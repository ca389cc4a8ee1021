package placedb

import (
	"encoding/binary"
	"strings"

	"github.com/emsvc/emsvc/internal/places/placekey"
)

// Record is one place.
type Record struct {
	Key placekey.Key
	// Within is the name of the named place that this one inherits from, if any. A change to the named place carries over.
	Within string
	// Own and OwnNumbers are what was given for this key. Location and Numbers are completed from Within.
	Own, Location       Packed
	OwnNumbers, Numbers Numbers
	Description         string
	Source              string // An example is "aps.csv row 7".
	Revision            uint64 // This is the revision of the last change.
}

// Numbers are callback numbers, joined by semicolons.
type Numbers string

// List returns the numbers, or nil if there are none.
func (n Numbers) List() []string {
	if n == "" {
		return nil
	}
	return strings.Split(string(n), ";")
}

// sameContent reports whether two records of a key are equal apart from their source and revision.
func (r *Record) sameContent(other *Record) bool {
	return r.Own == other.Own && r.Location == other.Location && r.OwnNumbers == other.OwnNumbers &&
		r.Numbers == other.Numbers && r.Description == other.Description && strings.EqualFold(r.Within, other.Within)
}

// encode returns the record's stored value. That leaves out the key, and refers to the location by its ID.
func (r *Record) encode() []byte {
	id := r.Location.id()
	b := append(make([]byte, 0, 96), id[:]...)
	b = appendTexts(b, r.Within, r.Key.Spelling, string(r.Numbers), r.Description, r.Source)
	if r.Within != "" {
		b = appendTexts(b, string(r.Own), string(r.OwnNumbers))
	}
	return binary.AppendUvarint(b, r.Revision)
}

func appendTexts(b []byte, texts ...string) []byte {
	for _, text := range texts {
		b = append(binary.AppendUvarint(b, uint64(len(text))), text...)
	}
	return b
}

// fieldReader consumes the fields of a stored value in order. It becomes nil if the value is too short.
type fieldReader []byte

func (f *fieldReader) number() uint64 {
	n, size := binary.Uvarint(*f)
	if size <= 0 {
		*f = nil
		return 0
	}
	*f = (*f)[size:]
	return n
}

func (f *fieldReader) bytes(size uint64) (b []byte) {
	if size > uint64(len(*f)) {
		*f = nil
		return nil
	}
	b, *f = (*f)[:size], (*f)[size:]
	return b
}

func (f *fieldReader) text() string { return string(f.bytes(f.number())) }

const idSize = uint64(len(locationID{}))

func (v view) decode(key, value []byte) (r Record, err error) {
	f := fieldReader(value)
	id := f.bytes(idSize)
	r.Key.ID = string(key)
	r.Within = f.text()
	r.Key.Spelling = f.text()
	r.Numbers = Numbers(f.text())
	r.Description = f.text()
	r.Source = f.text()
	_, r.Location, err = decodeLocation(v.locations.Get(id))
	if r.Within == "" {
		r.Own, r.OwnNumbers = r.Location, r.Numbers
	} else {
		r.Own, r.OwnNumbers = Packed(f.text()), Numbers(f.text())
	}
	r.Revision = f.number()
	if f == nil {
		return r, errDamaged
	}
	return r, err
}

// encodeLocation returns a location's stored value, which starts with the key of one place that has the location.
func encodeLocation(holder placekey.Key, p Packed) []byte {
	return append(appendTexts(make([]byte, 0, 4+len(holder.ID)+len(holder.Spelling)+len(p)), holder.ID, holder.Spelling), p...)
}

func decodeLocation(value []byte) (holder placekey.Key, p Packed, err error) {
	f := fieldReader(value)
	holder.ID, holder.Spelling = f.text(), f.text()
	if f == nil {
		return holder, "", errDamaged
	}
	return holder, Packed(f), nil
}
