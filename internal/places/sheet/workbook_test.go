package sheet

import (
	"archive/zip"
	"bytes"
	"io"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

const cells = `<worksheet><sheetData>
<row r="1"><c r="A1" t="inlineStr"><is><t>Rooms</t></is></c></row>
<row r="3"><c r="B3" t="s"><v>0</v></c><c t="s"><v>1</v></c></row>
<row r="4"><c r="B4" t="s"><v>2</v></c><c r="C4" s="1"><v>7</v></c><c r="H4"><v>1</v></c></row>
<row r="5"><c r="B5"/><c r="C5"><f>1+1</f><v>40.021299999999997</v></c></row>
<row r="6"><c r="B6" t="e"><v>#REF!</v></c><c r="C6" s="2"><v>45658</v></c></row>
<row r="7"><c r="B7"><f>A1</f></c><c r="C7" t="str"><f>""</f><v></v></c></row>
</sheetData><mergeCells><mergeCell ref="B4:B5"/></mergeCells></worksheet>`

func book(t testing.TB, sheet string) []byte {
	var file bytes.Buffer
	archive := zip.NewWriter(&file)
	for name, text := range map[string]string{
		"xl/workbook.xml": `<workbook xmlns:r="r"><sheets><sheet name="One" r:id="a"/></sheets></workbook>`,
		"xl/_rels/workbook.xml.rels": `<Relationships><Relationship Id="a" Type="x/worksheet" Target="/xl/one.xml"/>` +
			`<Relationship Type="x/sharedStrings" Target="texts.xml"/><Relationship Type="x/styles" Target="styles.xml"/></Relationships>`,
		"xl/texts.xml":  `<sst><si><t>city</t></si><si><t>room</t></si><si><r><t>K_x00F6_</t></r><r><t>ln</t></r><rPh><t>no</t></rPh></si></sst>`,
		"xl/styles.xml": `<s><numFmts><numFmt numFmtId="164" formatCode="000"/></numFmts><cellXfs><xf/><xf numFmtId="164"/><xf numFmtId="16"/></cellXfs></s>`,
		"xl/one.xml":    sheet,
	} {
		part, err := archive.Create(name)
		testenv.Check(t, err)
		_, err = io.WriteString(part, text)
		testenv.Check(t, err)
	}
	testenv.Check(t, archive.Close())
	return file.Bytes()
}

func TestWorkbook(t *testing.T) {
	got := dump(book(t, cells), options)
	for _, want := range []string{
		"|city|room / |Köln|007 / |Köln|40.0213 / ", "6 {1 the formula fails with #REF!}", "6 {2 the spreadsheet has made a date", "|= / 7 {1 a formula that was never",
	} {
		if !strings.Contains(got, want) || strings.Contains(got, "7 {2") {
			t.Errorf("%q lacks %q", got, want)
		}
	}
}

func TestWorkbookLimits(t *testing.T) {
	for sheet, want := range map[string]string{
		strings.Repeat(" ", 32<<20):                        "unpacks to more than the limit",
		`<sheetData><row><c r="XFD1"><v>1</v></c></row>`:   "limit of 1024 columns",
		strings.Split(cells, `<row r="5"`)[0]:              `f sheet "One" row 4: the sheet is cut short`,
		`<!DOCTYPE a [<!ENTITY b "c">]><row><c><v>&b;</v>`: "invalid character entity",
	} {
		if got := dump(book(t, sheet), options); !strings.Contains(got, want) {
			t.Errorf("%.60q reads as %q", sheet, got)
		}
	}
}

// FuzzWorksheet fuzzes the XML directly, since mutated archives rarely pass their checksums.
func FuzzWorksheet(f *testing.F) {
	f.Add([]byte(cells))
	f.Fuzz(func(t *testing.T, data []byte) {
		w := workbook{sharedStrings: []string{"city", "room"}, styles: []style{{}, {digits: 5}, {date: true}}}
		sheet := w.sheet("f", data, options)
		for row, err := range sheet.Rows {
			if err == nil && (len(row.Cells) == 0 || len(row.Cells) > len(sheet.Header)) {
				t.Errorf("%q beneath %q", row.Cells, sheet.Header)
			}
		}
	})
}
