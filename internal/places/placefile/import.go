// Package placefile imports spreadsheets into the location database, and exports the database. It reads our own layout
// and those of Microsoft Teams, Skype for Business, Cisco Emergency Responder, RedSky and NetBox, and writes our own.
//
// The user does not choose a layout. Each known header has a meaning, and the few headers with two meanings are
// resolved from the other headers in the sheet. Package placedb defines the terms place and named place.
package placefile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/emsvc/emsvc/internal/places/sheet"
)

const (
	// MaxPlaces is how many places one import may have, since all of them are in memory at once.
	MaxPlaces = 2_000_000
	// maxProblems is how many errors are reported in full. The rest are only counted.
	maxProblems = 50
)

// Options supply what the files do not say.
type Options struct {
	Encoding string
	Columns  []Mapping
	// Country is used for addresses that name no country.
	Country string
	// SubnetLength is the prefix length of IPv4 subnets that give none. Zero means [placekey.UsualLength4].
	SubnetLength int
	// Duplicates is "first" or "last", and chooses between rows with the same key. If it is empty, such a conflict is an error.
	Duplicates string
	// Replace means that the files replace the whole database, so they cannot refer to its named places.
	Replace bool
	// MaxPlaces and MaxUnpacked, if set, lower the limits of the import and of each workbook.
	MaxPlaces   int
	MaxUnpacked uint64
	// Progress, if set, is called with the share of a sheet that has been read.
	Progress func(sheet string, share float64)
}

// Note tells the user of something that the import assumed or left out.
type Note struct {
	What  string `json:"what"`
	First string `json:"first"` // This is where it first happened, and with which value.
	Count int    `json:"count"`
}

func (n Note) String() string {
	if n.Count > 1 {
		return fmt.Sprintf("%s: %s, and %d more", n.What, n.First, n.Count-1)
	}
	return n.What + ": " + n.First
}

// Import gathers the rows of several files, which may refer to each other in any order.
type Import struct {
	Options
	Notes []Note

	entries  []*entry
	problems []error
	mistakes int
}

func (im *Import) note(what, where, example string) {
	if i := slices.IndexFunc(im.Notes, func(n Note) bool { return n.What == what }); i >= 0 {
		im.Notes[i].Count++
		return
	}
	if example != "" {
		where += fmt.Sprintf(" (%.80s)", example)
	}
	im.Notes = append(im.Notes, Note{what, where, 1})
}

func (im *Import) fail(err error) {
	im.mistakes++
	if im.mistakes <= maxProblems {
		im.problems = append(im.problems, err)
	}
}

func (im *Import) err() error {
	if more := im.mistakes - len(im.problems); more > 0 {
		return errors.Join(append(im.problems, fmt.Errorf("and %d more errors", more))...)
	}
	return errors.Join(im.problems...)
}

// Add reads a file, which is called name in messages. [Import.Edit] returns any errors, so that one run shows them all.
func (im *Import) Add(ctx context.Context, name string, data []byte) {
	sheets, err := sheet.Read(name, data, sheet.Options{Encoding: im.Encoding, Known: im.known, MaxUnpacked: im.MaxUnpacked})
	if err != nil {
		im.fail(err)
		return
	}
	before, mistakes := len(im.entries), im.mistakes
	for _, sheet := range sheets {
		l, err := im.layoutOf(sheet.Header)
		switch {
		case sheet.Header == nil && len(sheets) > 1:
		case sheet.Hidden:
			im.note("a hidden sheet was left out", sheet.Name, "")
		case errors.Is(err, errNoHeader) && len(sheets) > 1:
			im.note("a sheet without a known header was left out", sheet.Name, "")
		case err != nil && sheet.HeaderRow > 0:
			im.fail(fmt.Errorf("%s row %d: %w", sheet.Name, sheet.HeaderRow, err))
		case err != nil:
			im.fail(fmt.Errorf("%s: %w", sheet.Name, err))
		default:
			im.addSheet(ctx, sheet, l)
		}
	}
	if len(im.entries) == before && im.mistakes == mistakes {
		im.note("a file has no locations", name, "")
	}
}

func (im *Import) addSheet(ctx context.Context, sheet sheet.Sheet, l *layout) {
	if l.unused != nil {
		im.Notes = append(im.Notes, Note{"columns were left out (see --column)", sheet.Name + l.unusedText(), 1})
	}
	var source string
	p := parser{Options: &im.Options, layout: l, guessed: sheet.Guessed, note: func(what, example string) { im.note(what, source, example) }}
	count := 0
	for row, err := range sheet.Rows {
		count++
		if err == nil && count%4096 == 0 {
			err = ctx.Err()
			if im.Progress != nil {
				im.Progress(sheet.Name, row.Share)
			}
		}
		if limit := cmp.Or(im.MaxPlaces, MaxPlaces); err == nil && len(im.entries) > limit {
			err = fmt.Errorf("%s: more than the limit of %d rows in one import", sheet.Name, limit)
		}
		if err != nil {
			im.fail(err)
			return
		}
		source = sheet.Name + " row " + strconv.Itoa(row.Number)
		if err := im.addRow(&p, row, source); err != nil {
			im.fail(locateError(source, &p.from, err))
		}
	}
}

func (im *Import) addRow(p *parser, row sheet.Row, source string) error {
	if p.isCommentedOut(row) {
		return nil
	}
	if err := p.read(row, &p.values, &p.from); err != nil {
		return err
	}
	entries, err := p.entries()
	for i := 0; i < len(entries) && err == nil; i++ {
		if e := entries[i]; e.role != skipped {
			e.Source, e.order = source, len(im.entries)
			im.entries = append(im.entries, e)
		} else if p.values != (values{}) {
			im.note("a row with neither a key nor a location was left out", source, "")
		}
	}
	return err
}

// isCommentedOut reports whether a row's first cell is a key that starts with "#". No real key starts so.
func (l *layout) isCommentedOut(row sheet.Row) bool {
	first := clean(row.Cells[0])
	return first != "" && first[0] == '#' && !slices.Contains(formulaErrors, first) && l.has(func(c column) bool {
		return c.index == 0 && c.field.isKey()
	})
}
