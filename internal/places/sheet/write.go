package sheet

import (
	"archive/zip"
	"bufio"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"
)

// escapedPrefixes are the first characters that make a cell need an apostrophe: those that start a formula, and the
// apostrophe itself.
const escapedPrefixes = "=+-@'\t\r"

func isNumber(text string) bool {
	whole, fraction, _ := strings.Cut(text, ".")
	return whole != "" && strings.Trim(whole+fraction, "0123456789") == ""
}

// escapeFormula adds an apostrophe to a cell that a spreadsheet would run as a formula. It leaves a negative number as
// it is.
func escapeFormula(cell string) string {
	if cell == "" || !strings.ContainsAny(cell[:1], escapedPrefixes) || cell[0] == '-' && isNumber(cell[1:]) {
		return cell
	}
	return "'" + cell
}

// unescapeFormula undoes escapeFormula, and also the two ways in which people keep leading zeros: '02893 and ="02893".
func unescapeFormula(cell string) string {
	switch {
	case len(cell) < 2:
	case cell[0] == '\'' && (strings.ContainsAny(cell[1:2], escapedPrefixes) || isNumber(cell[1:])):
		return cell[1:]
	case cell[0] == '=' && cell[1] == '"' && strings.IndexByte(cell[2:], '"') == len(cell)-3 && len(cell) > 2:
		return cell[2 : len(cell)-1]
	}
	return cell
}

// WriteDelimited writes CSV or TSV in UTF-8.
func WriteDelimited(to io.Writer, delimiter byte, rows iter.Seq[[]string]) error {
	out := bufio.NewWriter(to)
	var line []byte
	for cells := range rows {
		line = line[:0]
		for _, cell := range cells {
			// A cell with any of the delimiters is quoted, since a spreadsheet splits at the delimiter of its own locale.
			cell = escapeFormula(cell)
			if strings.ContainsAny(cell, delimiters+"\"\n\r#") {
				cell = `"` + strings.ReplaceAll(cell, `"`, `""`) + `"`
			}
			line = append(append(line, cell...), delimiter)
		}
		if _, err := out.Write(append(line[:max(len(line)-1, 0)], '\n')); err != nil {
			return err
		}
	}
	return out.Flush()
}

const (
	maxSheetRows  = 1 << 20
	mainNamespace = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
	linkNamespace = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
	linksStart    = `<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">`
	partType      = "application/vnd.openxmlformats-officedocument.spreadsheetml."
)

// fixedParts make a workbook of one sheet, in which style 1 is text.
var fixedParts = [][2]string{
	{"[Content_Types].xml", `<Types xmlns="http://schemas.openxmlformats.org/package/2006/content-types">` +
		`<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>` +
		`<Override PartName="/xl/workbook.xml" ContentType="` + partType + `sheet.main+xml"/>` +
		`<Override PartName="/xl/styles.xml" ContentType="` + partType + `styles+xml"/>` +
		`<Override PartName="/xl/worksheets/sheet1.xml" ContentType="` + partType + `worksheet+xml"/></Types>`},
	{"_rels/.rels", linksStart + `<Relationship Id="rId1" Type="` + linkNamespace + `/officeDocument" Target="xl/workbook.xml"/></Relationships>`},
	{"xl/workbook.xml", `<workbook xmlns="` + mainNamespace + `" xmlns:r="` + linkNamespace + `">` +
		`<sheets><sheet name="Sheet1" sheetId="1" r:id="rId1"/></sheets></workbook>`},
	{"xl/_rels/workbook.xml.rels", linksStart + `<Relationship Id="rId1" Type="` + linkNamespace + `/worksheet" Target="worksheets/sheet1.xml"/>` +
		`<Relationship Id="rId2" Type="` + linkNamespace + `/styles" Target="styles.xml"/></Relationships>`},
	{"xl/styles.xml", `<styleSheet xmlns="` + mainNamespace + `"><fonts count="1"><font/></fonts><fills count="1"><fill><patternFill patternType="none"/></fill></fills>` +
		`<borders count="1"><border/></borders><cellStyleXfs count="1"><xf/></cellStyleXfs>` +
		`<cellXfs count="2"><xf xfId="0"/><xf numFmtId="49" xfId="0" applyNumberFormat="1"/></cellXfs></styleSheet>`},
	{"xl/worksheets/sheet1.xml", `<worksheet xmlns="` + mainNamespace + `"><cols><col min="1" max="64" width="18" style="1"/></cols><sheetData>`},
}

// WriteWorkbook writes an .xlsx file in which every cell is text: it keeps its zeros, and is never a formula.
func WriteWorkbook(to io.Writer, rows iter.Seq[[]string]) error {
	archive := zip.NewWriter(to)
	var part io.Writer
	for _, fixed := range fixedParts {
		var err error
		part, err = archive.Create(fixed[0])
		if err == nil {
			_, err = io.WriteString(part, xml.Header+fixed[1])
		}
		if err != nil {
			return err
		}
	}
	out, number := bufio.NewWriter(part), 0
	for cells := range rows {
		number++
		if number > maxSheetRows {
			return fmt.Errorf("a sheet holds only %d rows: use CSV", maxSheetRows)
		}
		fmt.Fprintf(out, `<row r="%d">`, number)
		for column, cell := range cells {
			if cell != "" {
				fmt.Fprintf(out, `<c r="%s%d" s="1" t="inlineStr"><is><t>`, columnName(column), number)
				xml.Escape(out, []byte(escapedCharacter.ReplaceAllString(cell, "_x005F$0")))
				fmt.Fprint(out, "</t></is></c>")
			}
		}
		fmt.Fprint(out, "</row>")
	}
	fmt.Fprint(out, "</sheetData></worksheet>")
	return errors.Join(out.Flush(), archive.Close())
}

func columnName(column int) string {
	if column < 0 {
		return ""
	}
	return columnName(column/26-1) + string(rune('A'+column%26))
}
