package sheet

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

const (
	delimiters    = ",;\t|"
	maxHeaderSize = 64 << 10
)

// splitter splits CSV text into records. Unlike encoding/csv, it accepts a space before a quote and an inch mark within
// a cell, and still reports a quote that is never closed.
type splitter struct {
	rest      string
	delimiter byte
}

func (s *splitter) record(cells []string) ([]string, error) {
	for len(cells) < maxColumns || strings.TrimSpace(cells[len(cells)-1]) == "" {
		cell, err := s.cell()
		if err != nil {
			return nil, err
		}
		cells = append(cells[:min(len(cells), maxColumns)], cell)
		if s.rest == "" {
			return cells, nil
		}
		end := s.rest[0]
		s.rest = s.rest[1:]
		if end == '\n' {
			return cells, nil
		}
	}
	return nil, fmt.Errorf("more than the limit of %d columns", maxColumns)
}

func (s *splitter) ends(text string) bool {
	return text == "" || text[0] == s.delimiter || text[0] == '\n'
}

// cell reads one cell, and stops before the delimiter or the end of the line.
func (s *splitter) cell() (string, error) {
	if quoted, ok := strings.CutPrefix(strings.TrimLeft(s.rest, " "), `"`); ok {
		end := closingQuote(quoted)
		if end < 0 {
			return "", errors.New("a quote is opened and never closed; is the file cut short?")
		}
		if rest := strings.TrimLeft(quoted[end+1:], " \u00a0"); s.ends(rest) {
			s.rest = rest
			return strings.ReplaceAll(quoted[:end], `""`, `"`), nil
		}
		if strings.ContainsAny(quoted[:end], "\n"+string(s.delimiter)) {
			return "", errors.New(`a quote is not closed where its cell ends; within quotes, write a quote as ""`)
		}
	}
	end := 0
	for !s.ends(s.rest[end:]) {
		end++
	}
	cell := s.rest[:end]
	s.rest = s.rest[end:]
	return cell, nil
}

func closingQuote(text string) int {
	for at := 0; ; at += 2 {
		next := strings.IndexByte(text[at:], '"')
		if next < 0 {
			return -1
		}
		at += next
		if !strings.HasPrefix(text[at:], `""`) {
			return at
		}
	}
}

// findHeader tries each of the first lines with each delimiter, and picks the one with the most known column names. It
// also returns a splitter for the text after that header.
func findHeader(text string, o Options) (header []string, row int, body splitter) {
	best := -1
	for line, tried := 1, 0; text != "" && tried <= maxPreamble; line++ {
		first, rest, _ := strings.Cut(text, "\n")
		if strings.Trim(first, delimiters+" ") != "" {
			tried++
			window := text[:min(len(text), maxHeaderSize)]
			for _, delimiter := range []byte(delimiters) {
				s := splitter{window, delimiter}
				cells, err := s.record(nil)
				score := 2 * o.score(cells)
				if first[0] != '#' { // A comment may list the columns too, so it scores lower.
					score++
				}
				if err == nil && (score > best || score == best && line == row && len(cells) > len(header)) {
					best, header, row = score, cells, line
					body = splitter{text[len(window)-len(s.rest):], delimiter}
				}
			}
		}
		text = rest
	}
	return header, row, body
}

func readDelimited(name, text string, o Options) Sheet {
	header, headerRow, body := findHeader(text, o)
	rows := func(yield func(Row, error) bool) {
		var cells []string
		s, count, allComplete := body, 0, true
		for number := headerRow + 1; s.rest != ""; number++ {
			if first, rest, _ := strings.Cut(s.rest, "\n"); isComment(first, s.delimiter) {
				s.rest = rest
				continue
			}
			var err error
			cells, err = s.record(cells[:0])
			filled := trimBlank(cells)
			// Blank rows are skipped, and so is a repeated header, which comes of joining two files.
			if err == nil && (len(filled) == 0 || slices.Equal(cells, header)) {
				continue
			}
			complete := len(cells) >= len(header)
			count++
			if count > maxRows {
				err = errTooManyRows
			} else if err == nil && !complete && allComplete && count > 1 && s.rest == "" && !strings.HasSuffix(text, "\n") {
				err = errors.New("the last row has fewer cells than the others, and no end of line; is the file cut short?")
			}
			if err != nil {
				yield(Row{}, fmt.Errorf("%s row %d: %w", name, number, err))
				return
			}
			allComplete = allComplete && complete
			for i, cell := range filled {
				filled[i] = unescapeFormula(cell)
			}
			if !yield(Row{Number: number, Cells: filled, Share: 1 - float64(len(s.rest))/float64(len(text))}, nil) {
				return
			}
		}
	}
	return Sheet{Name: name, Header: header, HeaderRow: headerRow, Rows: rows}
}

// isComment reports whether a line starts with # and has only one cell. A row of data may begin with "#3 closet".
func isComment(line string, delimiter byte) bool {
	return strings.HasPrefix(line, "#") && strings.IndexByte(strings.TrimRight(line, string(delimiter)), delimiter) < 0
}
