package placedb

import (
	"encoding/binary"
	"strings"

	"github.com/emsvc/emsvc/internal/places/placekey"
)

// Record is one place.
type Record struct {
	Key placekey.Key
	// Within names the place that this one refines, if any. A change to that one carries over.
	Within string
	// Own and OwnNumbers are what was given for this key. Location and Numbers are completed from Within.
	Own, Location       Packed
	OwnNumbers, Numbers Numbers
	Description         string
	Source              string // such as "aps.csv row 7"
	Revision            uint64 // of the last change
}

// Numbers are callback numbers, joined by semicolons.
type Numbers string

// List is nil if there are none.
func (n Numbers) List() []string {
	if n == "" {
		return nil
	}
	return strings.Split(string(n), ";")
}

// says reports whether two records of a key say the same, wherever they came from.
func (r *Record) says(other *Record) bool {
	return r.Own == other.Own && r.Location == other.Location && r.OwnNumbers == other.OwnNumbers &&
		r.Numbers == other.Numbers && r.Description == other.Description && strings.EqualFold(r.Within, other.Within)
}

// encode leaves out the key, and gives the location by its id.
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

// fields reads a value from the front. Once it has run out, it is nil.
type fields []byte

func (f *fields) number() uint64 {
	n, size := binary.Uvarint(*f)
	if size <= 0 {
		*f = nil
		return 0
	}
	*f = (*f)[size:]
	return n
}

func (f *fields) bytes(size uint64) (b []byte) {
	if size > uint64(len(*f)) {
		*f = nil
		return nil
	}
	b, *f = (*f)[:size], (*f)[size:]
	return b
}

func (f *fields) text() string { return string(f.bytes(f.number())) }

const idSize = uint64(len(locationID{}))

func (v view) decode(key, value []byte) (r Record, err error) {
	f := fields(value)
	id := f.bytes(idSize)
	r.Key.ID, r.Within, r.Key.Spelling = string(key), f.text(), f.text()
	r.Numbers, r.Description, r.Source = Numbers(f.text()), f.text(), f.text()
	if _, r.Location, err = decodeLocation(v.locations.Get(id)); r.Within == "" {
		r.Own, r.OwnNumbers = r.Location, r.Numbers
	} else {
		r.Own, r.OwnNumbers = Packed(f.text()), Numbers(f.text())
	}
	if r.Revision = f.number(); f == nil {
		return r, errDamaged
	}
	return r, err
}

// A location is stored after the key of one place that has it.
func encodeLocation(holder placekey.Key, p Packed) []byte {
	return append(appendTexts(make([]byte, 0, 4+len(holder.ID)+len(holder.Spelling)+len(p)), holder.ID, holder.Spelling), p...)
}

func decodeLocation(value []byte) (holder placekey.Key, p Packed, err error) {
	f := fields(value)
	if holder.ID, holder.Spelling = f.text(), f.text(); f == nil {
		return holder, "", errDamaged
	}
	return holder, Packed(f), nil
}
