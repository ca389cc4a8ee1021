package placefile

import (
	"errors"

	"github.com/emsvc/emsvc/internal/places/address"
	"github.com/emsvc/emsvc/internal/places/sheet"
)

// Check validates options that a user has typed, and converts a country's name to its code.
func (o *Options) Check() (err error) {
	if o.Country != "" {
		o.Country, err = address.Country(o.Country)
	}
	if o.Encoding != "" && err == nil {
		_, err = sheet.Encoding(o.Encoding)
	}
	if o.SubnetLength < 0 || o.SubnetLength > 32 {
		err = errors.New("--subnet-length must be from 1 to 32")
	}
	return err
}
