package sheet

import (
	"archive/zip"
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/emsvc/emsvc/internal/util/xmltree"
)

// These limits guard against zip bombs. A workbook may unpack to alwaysAllowed plus maxRatio times its own size, and
// never to more than maxUnpacked. Real workbooks reach a ratio of about 30.
const (
	maxUnpacked   = 1 << 30
	alwaysAllowed = 8 << 20
	maxRatio      = 200
	maxIndexSize  = 16 << 20 // This limits each part that holds no cells.
	maxSheets     = 256
)

// workbook is an .xlsx file (ECMA-376), of which only values are read.
type workbook struct {
	parts         map[string]*zip.File
	limit         uint64
	remaining     uint64 // This many bytes may still be unpacked.
	sharedStrings []string
	styles        []style
}

// unpack returns one part of the archive. Checking the declared size is enough, because archive/zip fails a part that
// is longer than declared.
func (w *workbook) unpack(name string) ([]byte, error) {
	part := w.parts[strings.ToLower(name)]
	if part == nil {
		return nil, fmt.Errorf("not a whole .xlsx workbook: it has no %s; save it as .xlsx or CSV", name)
	}
	if part.UncompressedSize64 > w.remaining {
		return nil, fmt.Errorf("unpacks to more than the limit of %d MB, or of %d times its size: save it as CSV", w.limit>>20, maxRatio)
	}
	w.remaining -= part.UncompressedSize64
	r, err := part.Open()
	if err != nil {
		return nil, err
	}
	defer r.Close()
	data := bytes.NewBuffer(make([]byte, 0, part.UncompressedSize64+bytes.MinRead))
	if _, err := data.ReadFrom(r); err != nil {
		return nil, fmt.Errorf("the workbook is damaged: %w", err)
	}
	return data.Bytes(), nil
}

func decodePart[T any](w *workbook, name string, into *T) error {
	data, err := w.unpack(name)
	if err != nil {
		return err
	}
	return xmltree.Decode(bytes.NewReader(data), maxIndexSize, into)
}

func readWorkbook(name string, data []byte, o Options) (sheets []Sheet, err error) {
	archive, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		return nil, fmt.Errorf("not a whole .xlsx workbook; is the file cut short? (%w)", err)
	}
	limit := cmp.Or(o.MaxUnpacked, maxUnpacked)
	w := &workbook{parts: map[string]*zip.File{}, limit: limit, remaining: min(limit, alwaysAllowed+maxRatio*uint64(len(data)))}
	for _, part := range archive.File {
		w.parts[strings.ToLower(strings.ReplaceAll(part.Name, `\`, "/"))] = part
	}
	var book struct {
		Sheets []struct {
			Name  string `xml:"name,attr"`
			State string `xml:"state,attr"`
			Link  string `xml:"id,attr"`
		} `xml:"sheets>sheet"`
	}
	if err := decodePart(w, "xl/workbook.xml", &book); err != nil {
		return nil, err
	} else if len(book.Sheets) > maxSheets {
		return nil, fmt.Errorf("more than the limit of %d sheets", maxSheets)
	}
	worksheets, err := w.loadRelationships()
	if err != nil {
		return nil, err
	}
	for _, entry := range book.Sheets {
		if worksheets[entry.Link] == "" {
			continue // The sheet is a chart.
		}
		cells, err := w.unpack(worksheets[entry.Link])
		if err != nil {
			return nil, err
		}
		sheet := w.sheet(name+" sheet "+strconv.Quote(entry.Name), cells, o)
		sheet.Hidden = entry.State == "hidden" || entry.State == "veryHidden"
		sheets = append(sheets, sheet)
	}
	return sheets, nil
}

// loadRelationships loads the shared strings and the styles, and returns the part name of each worksheet by its ID.
func (w *workbook) loadRelationships() (worksheets map[string]string, err error) {
	var links struct {
		All []struct {
			ID     string `xml:"Id,attr"`
			Type   string `xml:"Type,attr"`
			Target string `xml:"Target,attr"`
		} `xml:"Relationship"`
	}
	err = decodePart(w, "xl/_rels/workbook.xml.rels", &links)
	worksheets = map[string]string{}
	for i := 0; i < len(links.All) && err == nil; i++ {
		link := links.All[i]
		part, absolute := strings.CutPrefix(link.Target, "/")
		if !absolute {
			part = path.Join("xl", part)
		}
		switch path.Base(link.Type) {
		case "worksheet":
			worksheets[link.ID] = part
		case "sharedStrings":
			err = w.loadSharedStrings(part)
		case "styles":
			err = w.loadStyles(part)
		}
	}
	return worksheets, err
}

func (w *workbook) loadSharedStrings(part string) error {
	data, err := w.unpack(part)
	if err != nil {
		return err
	}
	for d := xml.NewDecoder(bytes.NewReader(data)); ; {
		token, err := d.RawToken()
		if start, ok := token.(xml.StartElement); ok && start.Name.Local == "si" {
			var c content
			c, err = readContent(d, "si")
			if len(w.sharedStrings) == 8*maxRows {
				err = errors.New("more different texts than the limit: split it")
			}
			w.sharedStrings = append(w.sharedStrings, c.text)
		} else if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("%s: %w", part, err)
		}
	}
}

// style is a cell's number format, as far as that changes what the number means.
type style struct {
	date   bool
	digits int // The number is padded with zeros to this length, as postal codes are.
}

var (
	formatLiterals = regexp.MustCompile(`"[^"]*"|\[[^\]]*\]|\\.|_.`)
	zeros          = regexp.MustCompile(`^0{2,20}$`)
)

func (w *workbook) loadStyles(part string) error {
	type format struct {
		ID   int    `xml:"numFmtId,attr"`
		Code string `xml:"formatCode,attr"`
	}
	var styles struct {
		Custom []format `xml:"numFmts>numFmt"`
		Cells  []format `xml:"cellXfs>xf"`
	}
	err := decodePart(w, part, &styles)
	custom := map[int]style{}
	for _, f := range styles.Custom {
		s := style{date: strings.ContainsAny(formatLiterals.ReplaceAllString(f.Code, ""), "dmyhDMYH")}
		if zeros.MatchString(f.Code) {
			s.digits = len(f.Code)
		}
		custom[f.ID] = s
	}
	for _, f := range styles.Cells {
		s, ok := custom[f.ID]
		if !ok { // It is a built-in format (ECMA-376 part 1 §18.8.30).
			s.date = f.ID >= 14 && f.ID <= 22 || f.ID >= 27 && f.ID <= 36 || f.ID >= 45 && f.ID <= 47 || f.ID >= 50 && f.ID <= 58
		}
		w.styles = append(w.styles, s)
	}
	return err
}
