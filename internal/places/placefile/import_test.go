package placefile

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placekey"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

type database struct {
	t    *testing.T
	path string
}

func newDatabase(t *testing.T) database { return database{t, filepath.Join(t.TempDir(), "places.db")} }

// load imports files called a, b and so on.
func (d database) load(o Options, files ...string) (counts placedb.Counts, _ error) {
	im := Import{Options: o}
	for i, text := range files {
		im.Add(d.t.Context(), string(rune('a'+i)), []byte(text))
	}
	w, err := placedb.Lock(d.path)
	testenv.Check(d.t, err)
	defer w.Close()
	edit, err := im.Edit(w.Reader)
	if err != nil {
		return counts, err
	}
	plan, err := w.Plan(edit)
	if err != nil {
		return counts, err
	}
	return plan.Counts, w.Commit(d.t.Context(), plan, placedb.Author{}, func(float64) {})
}

func (d database) open() *placedb.Reader {
	r, err := placedb.Open(d.path)
	testenv.Check(d.t, err)
	d.t.Cleanup(func() { testenv.Check(d.t, r.Close()) })
	return r
}

func (d database) String() (text string) {
	for r, err := range d.open().Records() {
		testenv.Check(d.t, err)
		text += fmt.Sprintf("%s: %s [%s] %s\n", r.Key, r.State().Location, r.Numbers, r.Description)
	}
	return text
}

func (d database) checkRoundTrip() {
	d.t.Helper()
	for _, format := range []string{"csv", "tsv", "xlsx", "json"} {
		var linked, flat strings.Builder
		testenv.Check(d.t, Export(&linked, d.open(), format, false))
		testenv.Check(d.t, Export(&flat, d.open(), format, true))
		if c, err := d.load(Options{Replace: true}, linked.String()); err != nil || c.Added+c.Changed+c.Removed > 0 {
			d.t.Fatalf("its own %s gives %+v: %v\n%s", format, c, err, d)
		}
		other := newDatabase(d.t)
		if _, err := other.load(Options{}, flat.String()); err != nil || other.String() != d.String() {
			d.t.Fatalf("flat %s gives\n%snot\n%s%v", format, other, d, err)
		}
	}
}

func contains(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("lacks %q:\n%s", want, text)
		}
	}
}

func TestMistakesAreNamedAndNothingIsImported(t *testing.T) {
	const mac = "02:00:00:00:00:01"
	for text, want := range map[string]string{
		"Title\nBSSID,room\n" + mac + ",1\n\nnonsense,2\n":  `b row 5, column "BSSID": "nonsense" is not a MAC`,
		"bssid,Lat,Lon\n" + mac + ",-105.2,40\n":            `b row 2, column "Lat": must be between -90 and 90; are latitude and longitude swapped?`,
		"bssid,lat,lon\n" + mac + ",40,5,-105,2\n":          "b row 2: has 5 cells, but the header has 3",
		"bssid,lat,lon,alt\n" + mac + `,40.5,1,"1,655"`:     `column "alt": "1,655" is ambiguous`,
		"bssid,country\n" + mac + ",Atlantis\n":             `column "country": "Atlantis" is not a known country`,
		"bssid,country,city\n" + mac + ",CZ,Ji\xE8\xEDn\n":  `column "city": "Jièín" is ambiguous`,
		"bssid,room\n" + mac + ",1\n020000000001,2\n":       `b row 3: bssid ` + mac + ` conflicts with b row 2: room is "2" here and "1" there`,
		"bssid,room,room no\n" + mac + ",1,2\n":             "another column that means the same",
		"bssid,terminal,room\n" + mac + "," + mac + ",1\n":  `column "terminal": is ambiguous beside "bssid"`,
		"bssid,place,room\n,HQ,1\n":                         `column "bssid": is empty`,
		"bssid,room\n" + mac + ",\n":                        "b row 2: has no location",
		"bssid,LocationId\n" + mac + ",x\n":                 `column "LocationId": there is no place named "x"`,
		"bssid,room,elin\n" + mac + ",1,1.30356E+10\n":      "rounded the number",
		"bssid,room\n" + mac + ",#REF!\n":                   "formula failed",
		"bssid,room\n" + mac + ",\x1b[31m\n":                "control characters",
		"chassis,port,room\nsw,1-Jan,1\n":                   `column "port": a spreadsheet has made the date`,
		"MAC Address,room\n" + mac + ",1\n":                 `b row 1: the column "MAC Address" is ambiguous`,
		"bsid,street,city\n" + mac + ",a,b\n":               `not understood: "bsid" (bssid?)`,
		"hello\nworld\n":                                    "no header",
		"bssid,room\n" + strings.Repeat("nonsense,1\n", 60): "and 10 more errors",
	} {
		db := newDatabase(t)
		_, err := db.load(Options{}, "subnet,room\n10.0.0.0/8,1\n", text)
		contains(t, fmt.Sprint(err), want)
		if db.String() != "" {
			t.Errorf("%q left %s", text, db)
		}
	}
}

func TestOptionsAndLaterFiles(t *testing.T) {
	db := newDatabase(t)
	var mapping Mapping
	testenv.Check(t, mapping.UnmarshalText([]byte("Netz Nr=subnet")))
	_, err := db.load(Options{Country: "DE"}, "place,address,city,description\nHQ,Ring 5,Köln,=cmd|' /C calc'!A0\n")
	testenv.Check(t, err)
	_, err = db.load(Options{Columns: []Mapping{mapping}, SubnetLength: 23, Duplicates: "last"}, "netz_nr,place,room\n10.0.2.0,hq,1\n10.0.2.0,hq,2\n", "place,elin\nHQ,+49221\n")
	testenv.Check(t, err)
	contains(t, db.String(), "subnet 10.0.2.0/23: 5 Ring, room 2, Köln, DE [+49221]", "[+49221] =cmd|' /C calc'!A0")
	db.checkRoundTrip()
}

func TestSet(t *testing.T) {
	key := placekey.Switch("sw", "1")
	r, err := Set(key, nil, []string{"address=1 Elm St, Troy, NY 12180", "FLR=2", "room=7"})
	testenv.Check(t, err)
	r, err = Set(key, r, []string{"room=", "address=2 Oak St", "numbers=1,2"})
	testenv.Check(t, err)
	if l, _ := r.Own.Unpack(); l.String() != "2 Oak St, floor 2, Troy, NY 12180, US" || r.OwnNumbers != "1;2" {
		t.Error(l, r.OwnNumbers)
	}
	for setting, want := range map[string]string{"flor=1": "(floor?)", "latitude=1": "needs a longitude", "description=x": "no location", "bssid=1": "not a field"} {
		_, err := Set(key, nil, []string{setting})
		contains(t, fmt.Sprint(err), want)
	}
}

func FuzzImport(f *testing.F) {
	for _, c := range layouts {
		f.Add(c.files[0], c.files[len(c.files)-1])
	}
	f.Fuzz(func(t *testing.T, a, b string) {
		var im Import
		im.Add(t.Context(), "a", []byte(a))
		im.Add(t.Context(), "b", []byte(b))
		edit, err := im.Edit(new(placedb.Reader))
		if err == nil {
			_, err = new(placedb.Reader).Plan(edit)
		}
		for i := 0; i < len(edit.Put) && err == nil; i++ {
			r := edit.Put[i]
			if l := r.State().Location; l.IsZero() || l.Check() != nil || i > 0 && edit.Put[i-1].Key.ID >= r.Key.ID {
				t.Errorf("%s is at %v", r.Key, l)
			}
		}
	})
}
