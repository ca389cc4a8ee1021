package boundary

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxBoundaries and maxPoints limit all files together. maxFeatureSize limits the bytes of one feature.
const (
	maxBoundaries  = 100_000
	maxPoints      = 5_000_000 // That takes 80 MB.
	maxFeatureSize = 32 << 20

	convertCommand = "ogr2ogr -f GeoJSON -t_srs EPSG:4326 -lco RFC7946=YES"
)

var errFeatureSize = fmt.Errorf("longer than the limit of %d MB: simplify it, as with ogr2ogr -simplify", maxFeatureSize>>20)

// Set is the boundaries of one or more files.
type Set struct {
	Boundaries []*Boundary
	// Warnings name the features that were skipped, and the files that have no boundaries.
	Warnings []string
	points   int
}

// ReadFile adds a file's boundaries. After an error the set is as it was before.
func (s *Set) ReadFile(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return s.Read(path, file)
}

// Read is like ReadFile. It holds the text of only one feature at a time.
func (s *Set) Read(name string, from io.Reader) error {
	before := *s
	err := s.read(name, from)
	if err != nil {
		*s = before
	}
	return err
}

func (s *Set) read(name string, from io.Reader) error {
	text := bufio.NewReader(transform.NewReader(from, unicode.BOMOverride(transform.Nop)))
	head, _ := text.Peek(16) // The decoder reports any read error.
	for _, magic := range []string{"SQLite format 3", "PK\x03\x04", "\x00\x00\x27\x0a"} {
		if bytes.HasPrefix(head, []byte(magic)) {
			return fmt.Errorf("%s: a GeoPackage, shapefile or archive, not GeoJSON: convert it with %s psaps.geojson FILE PsapPolygon", name, convertCommand)
		}
	}
	if bytes.IndexByte(head, 0) >= 0 {
		return fmt.Errorf("%s: not UTF-8 text: save the file as UTF-8", name)
	}
	r := reader{set: s, file: name, source: &featureLimiter{from: text}}
	r.json = json.NewDecoder(r.source)
	before := len(s.Boundaries)
	// A file may have several top-level objects, such as one feature on each line.
	for first := true; first || r.json.More(); first = false {
		if err := r.object(); err != nil {
			return fmt.Errorf("%s: %w", name, rewordError(err))
		}
	}
	if _, err := r.json.Token(); !errors.Is(err, io.EOF) {
		return fmt.Errorf("%s: %w", name, rewordError(err))
	}
	if r.skipped > 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%s: left out %d of %d features; %s", name, r.skipped, r.features, r.firstSkipped))
	} else if len(s.Boundaries) == before {
		s.Warnings = append(s.Warnings, name+" holds no boundaries")
	}
	return nil
}

// featureLimiter fails once more than maxFeatureSize has been read. The reader resets its count after each feature.
type featureLimiter struct {
	from io.Reader
	read int
}

func (m *featureLimiter) Read(p []byte) (int, error) {
	if m.read > maxFeatureSize {
		return 0, errFeatureSize
	}
	n, err := m.from.Read(p[:min(len(p), 64<<10)])
	m.read += n
	return n, err
}

type reader struct {
	set               *Set
	file              string
	source            *featureLimiter
	json              *json.Decoder
	features, skipped int
	firstSkipped      string
}

// object reads a FeatureCollection, or a lone Feature.
func (r *reader) object() error {
	if err := r.expect('{', "not GeoJSON, which begins with {"); err != nil {
		return err
	}
	var lone feature
	collection := false
	for r.json.More() {
		key, err := r.json.Token()
		if err != nil {
			return err
		}
		switch key {
		case "features":
			collection = true
			err = r.list()
		case "crs":
			var system referenceSystem
			err = r.json.Decode(&system)
			if err == nil {
				err = system.check()
			}
		case "geometry":
			err = r.json.Decode(&lone.Geometry)
		case "properties":
			err = r.json.Decode(&lone.Properties)
		case "spatialReference":
			err = fmt.Errorf("this is Esri JSON, not GeoJSON: convert it with %s", convertCommand)
		default:
			err = r.json.Decode(new(json.RawMessage))
		}
		if err != nil {
			return err
		}
	}
	if _, err := r.json.Token(); err != nil || collection {
		return err
	} else if lone.Geometry == nil && lone.Properties == nil {
		return errors.New("not a GeoJSON FeatureCollection: it has no features")
	}
	return r.add(lone)
}

func (r *reader) expect(delimiter json.Delim, otherwise string) error {
	token, err := r.json.Token()
	if _, syntax := errors.AsType[*json.SyntaxError](err); syntax || err == nil && token != delimiter {
		return errors.New(otherwise)
	}
	return err
}

func (r *reader) list() error {
	if err := r.expect('[', "features is not a list"); err != nil {
		return err
	}
	for r.json.More() {
		var f feature
		if err := r.json.Decode(&f); err != nil {
			return fmt.Errorf("feature %d: %w", r.features+1, rewordError(err))
		}
		if err := r.add(f); err != nil {
			return err
		}
	}
	_, err := r.json.Token()
	return err
}

func (r *reader) add(f feature) error {
	r.features++
	r.source.read = 0
	b := &Boundary{File: r.file, Feature: r.features}
	err := f.fill(b)
	for i := range b.Parts {
		r.set.points += b.Parts[i].Points()
	}
	switch {
	case err != nil:
	case r.set.points > maxPoints:
		err = fmt.Errorf("the boundaries pass the limit of %d points: clip or simplify them, as with ogr2ogr -spat or -simplify", maxPoints)
	case len(r.set.Boundaries) == maxBoundaries:
		err = fmt.Errorf("there are more than the limit of %d boundaries", maxBoundaries)
	default:
		r.set.Boundaries = append(r.set.Boundaries, b)
		return nil
	}
	where := fmt.Sprintf("feature %d", b.Feature)
	if b.Name != "" {
		where += fmt.Sprintf(" (%q)", b.Name)
	}
	if _, harmless := errors.AsType[skippedError](err); !harmless {
		return fmt.Errorf("%s: %w", where, rewordError(err))
	}
	r.skipped++
	if r.skipped == 1 {
		r.firstSkipped = where + " " + err.Error()
	}
	return nil
}

// rewordError replaces errors of the JSON decoder, which name Go types, by messages for the user.
func rewordError(err error) error {
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("not GeoJSON: unexpected %s in %q", wrong.Value, wrong.Field)
	} else if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return errors.New("not JSON in UTF-8: " + syntax.Error())
	} else if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the file is empty or cut short")
	}
	return err
}
