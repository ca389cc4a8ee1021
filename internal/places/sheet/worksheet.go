package sheet

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// sheet finds the header among a worksheet's first rows. An error in the XML is reported when the rows are read.
func (w *workbook) sheet(name string, data []byte, o Options) Sheet {
	s := Sheet{Name: name}
	best, tried := -1, 0
	for row, err := range w.rows(data, nil) {
		tried++
		if err != nil || tried > maxPreamble {
			break
		}
		if score := o.score(row.Cells); score > best {
			best, s.Header, s.HeaderRow = score, slices.Clone(row.Cells), row.Number
		}
	}
	s.Rows = func(yield func(Row, error) bool) {
		for row, err := range w.rows(data, findMerges(data)) {
			if err != nil {
				yield(row, fmt.Errorf("%s row %d: %w", name, row.Number, err))
				return
			}
			row.Cells = trimBlank(row.Cells[:min(len(row.Cells), len(s.Header))]) // Cells to the right of the header are notes, and are dropped.
			if row.Number > s.HeaderRow && len(row.Cells) > 0 && !slices.Equal(row.Cells, s.Header) && !yield(row, nil) {
				return
			}
		}
	}
	return s
}

func attribute(e xml.StartElement, name string) string {
	for _, a := range e.Attr {
		if a.Name.Local == name {
			return a.Value
		}
	}
	return ""
}

// rows yields the rows of a worksheet that are not blank.
func (w *workbook) rows(data []byte, merges *merges) iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		var row Row
		d, column, count := xml.NewDecoder(bytes.NewReader(data)), -1, 0
		for {
			token, err := d.RawToken()
			switch t := token.(type) {
			case xml.StartElement:
				switch t.Name.Local {
				case "row":
					number, _ := strconv.Atoi(attribute(t, "r"))
					row, column = Row{Number: max(number, row.Number+1), Cells: row.Cells[:0]}, -1
				case "c":
					given, _ := reference(attribute(t, "r"))
					column = max(given, column+1)
					err = w.readCell(d, t, column, &row)
				}
			case xml.EndElement:
				if t.Name.Local == "sheetData" {
					return
				} else if t.Name.Local != "row" || len(row.Cells) == 0 {
					break
				}
				merges.fill(&row)
				row.Share = float64(d.InputOffset()) / float64(len(data))
				count++
				if count > maxRows {
					err = errTooManyRows
				} else if !yield(row, nil) {
					return
				}
			}
			if errors.Is(err, io.EOF) {
				err = errors.New("the sheet is cut short")
			}
			if err != nil {
				yield(row, err)
				return
			}
		}
	}
}

// reference reads "B7" as column 1 and row 7. The column is -1 if there is none.
func reference(text string) (column, row int) {
	for i := 0; i < 3 && text != "" && text[0] >= 'A' && text[0] <= 'Z'; i++ {
		column = 26*column + int(text[0]-'A') + 1
		text = text[1:]
	}
	row, _ = strconv.Atoi(text)
	return column - 1, row
}

func (r *Row) set(column int, text string) {
	for len(r.Cells) <= column {
		r.Cells = append(r.Cells, "")
	}
	r.Cells[column] = text
}

func (w *workbook) readCell(d *xml.Decoder, cell xml.StartElement, column int, row *Row) error {
	c, err := readContent(d, "c")
	if err != nil || c.text == "" && !c.formula {
		return err
	} else if column >= maxColumns {
		return fmt.Errorf("more than the limit of %d columns", maxColumns)
	}
	text, problem := w.value(c, cell)
	row.set(column, text)
	if problem != "" {
		row.Faults = append(row.Faults, Fault{column, problem})
	}
	return nil
}

func (w *workbook) value(c content, cell xml.StartElement) (text, problem string) {
	const date = "the spreadsheet has made a date or a time of this cell: format the column as text, and type it again"
	kind := attribute(cell, "t")
	if c.text == "" && (kind != "str" || !c.computed) {
		return "=", "a formula that was never calculated: open the workbook and save it again"
	}
	switch kind {
	case "s":
		if i, err := strconv.Atoi(c.text); err == nil && i >= 0 && i < len(w.sharedStrings) {
			return w.sharedStrings[i], ""
		}
		return c.text, "the workbook is damaged here"
	case "b":
		return strconv.FormatBool(c.text != "0"), ""
	case "e":
		return c.text, fmt.Sprintf("the formula fails with %.20s", c.text)
	case "d":
		return c.text, date
	case "str", "inlineStr":
		return c.text, ""
	}
	var s style
	if i, err := strconv.Atoi(attribute(cell, "s")); err == nil && i >= 0 && i < len(w.styles) {
		s = w.styles[i]
	}
	number, err := strconv.ParseFloat(c.text, 64)
	if s.date {
		return c.text, date
	} else if err != nil {
		return c.text, ""
	}
	text = strconv.FormatFloat(number, 'f', -1, 64)
	if strings.Trim(text, "0123456789") == "" {
		text = strings.Repeat("0", max(s.digits-len(text), 0)) + text
	}
	return text, ""
}

// content is what a cell or a shared string holds.
type content struct {
	text              string
	formula, computed bool
}

var escapedCharacter = regexp.MustCompile(`_x[0-9A-Fa-f]{4}_`)

// readContent reads to the end of an element. It joins runs of rich text, without their phonetic guides.
func readContent(d *xml.Decoder, element string) (c content, _ error) {
	var text []byte
	for wanted, phonetic := false, false; ; {
		token, err := d.RawToken()
		if err != nil {
			return c, err
		}
		switch t := token.(type) {
		case xml.StartElement:
			name := t.Name.Local
			phonetic = phonetic || name == "rPh"
			c.formula = c.formula || name == "f"
			c.computed = c.computed || name == "v"
			wanted = !phonetic && (name == "v" || name == "t")
		case xml.CharData:
			if wanted {
				text = append(text, t...)
			}
		case xml.EndElement:
			wanted, phonetic = false, phonetic && t.Name.Local != "rPh"
			if t.Name.Local != element {
				break
			}
			c.text = string(text)
			if strings.Contains(c.text, "_x") {
				c.text = escapedCharacter.ReplaceAllStringFunc(c.text, func(escape string) string {
					code, _ := strconv.ParseUint(escape[2:6], 16, 16)
					return string(rune(code))
				})
			}
			return c, nil
		}
	}
}
