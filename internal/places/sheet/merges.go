package sheet

import (
	"bytes"
	"regexp"
)

// merges tracks cells that are merged down a column, such as one building beside all its rooms. The file has the value
// only in the first cell, but a person sees it in every row.
type merges struct {
	starting map[int][]merge // The key is the first row.
	open     map[int]merge   // The key is the column.
}

type merge struct {
	column, lastRow int
	text            string
}

var mergeCell = regexp.MustCompile(`mergeCell\s+ref=["']([A-Z]+[0-9]+):([A-Z]+[0-9]+)`)

// findMerges scans for merged cells in advance, because a worksheet lists them after its rows.
func findMerges(sheet []byte) *merges {
	m := &merges{map[int][]merge{}, map[int]merge{}}
	for _, match := range mergeCell.FindAllSubmatch(sheet[max(bytes.LastIndex(sheet, []byte("sheetData")), 0):], maxRows) {
		column, first := reference(string(match[1]))
		if _, last := reference(string(match[2])); last > first {
			m.starting[first] = append(m.starting[first], merge{column: column, lastRow: last})
		}
	}
	return m
}

// fill copies the values of merged cells into a row. Rows must be given in order.
func (m *merges) fill(row *Row) {
	if m == nil {
		return
	}
	for column, open := range m.open {
		if row.Number > open.lastRow {
			delete(m.open, column)
		} else {
			row.set(column, open.text)
		}
	}
	for _, starting := range m.starting[row.Number] {
		if starting.column < len(row.Cells) {
			starting.text = row.Cells[starting.column]
			m.open[starting.column] = starting
		}
	}
}
