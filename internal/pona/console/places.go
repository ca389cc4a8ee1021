package console

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placeedit"
	"github.com/emsvc/emsvc/internal/places/placefile"
)

// An import at the console runs in the process that handles calls, so its limits are far below those of `pona locations import`.
const (
	maxUpload, maxUnpacked = 16 << 20, 128 << 20
	maxFiles, maxPlaces    = 16, 100_000
	maxFileName            = 255
	maxRevisions           = 50
)

func (c *Console) placesPath() string { return filepath.Join(c.stateDir, placedb.FileName) }

type upload struct {
	name string
	data []byte
}

func importOptions(values url.Values) (o placefile.Options, err error) {
	o = placefile.Options{
		Encoding: values.Get("encoding"), Country: values.Get("country"), Duplicates: values.Get("duplicates"),
		MaxPlaces: maxPlaces, MaxUnpacked: maxUnpacked,
	}
	if !slices.Contains([]string{"", "refuse", "first", "last"}, o.Duplicates) {
		return o, errors.New("duplicates must be refuse, first or last")
	}
	if text := values.Get("replace"); text != "" {
		o.Replace, err = strconv.ParseBool(text)
		if err != nil {
			return o, errors.New("replace must be true or false")
		}
	}
	if text := values.Get("subnet_length"); text != "" {
		o.SubnetLength, err = strconv.Atoi(text)
		if err != nil {
			return o, errors.New("subnet_length must be from 1 to 32")
		}
	}
	for _, text := range values["column"] {
		var m placefile.Mapping
		if err := m.UnmarshalText([]byte(text)); err != nil {
			return o, err
		}
		o.Columns = append(o.Columns, m)
	}
	err = o.Check()
	return o, err
}

func readUploads(w http.ResponseWriter, r *http.Request) (uploads []upload, err error) {
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(slowTimeout)) // A writer without deadlines has none to extend.
	r.Body = http.MaxBytesReader(w, r.Body, maxUpload)
	parts, err := r.MultipartReader()
	if err != nil {
		return nil, errors.New("send the files as multipart/form-data")
	}
	for {
		part, err := parts.NextPart()
		switch {
		case errors.Is(err, io.EOF) && len(uploads) > 0:
			return uploads, nil
		case errors.Is(err, io.EOF):
			return nil, errors.New("there is no file")
		case err != nil:
			return nil, err
		}
		// The name is stored in the history, which is printed to terminals, so it must be printable.
		u := upload{name: strings.ToValidUTF8(part.FileName(), "?")}
		if u.name == "" || len(u.name) > maxFileName || strings.ContainsFunc(u.name, func(r rune) bool { return !unicode.IsGraphic(r) }) {
			return nil, fmt.Errorf("each part must be a file with a printable name of at most %d bytes, and options go in the query", maxFileName)
		} else if len(uploads) == maxFiles {
			return nil, fmt.Errorf("more than the limit of %d files", maxFiles)
		}
		u.data, err = io.ReadAll(part)
		if err != nil {
			return nil, err
		}
		uploads = append(uploads, u)
	}
}

// importFiles reads the uploaded files and the options, and passes them to run, which previews or applies the import.
func (c *Console) importFiles(w http.ResponseWriter, r *http.Request, run func(placeedit.Request) (placeedit.Result, error)) (result placeedit.Result, err error) {
	select {
	case c.imports <- struct{}{}:
		defer func() { <-c.imports }()
	default:
		return result, httpError(http.StatusServiceUnavailable, "another import is under way: try again in a moment")
	}
	setWriteTimeout(w, 2*slowTimeout)
	options, err := importOptions(r.URL.Query())
	var uploads []upload
	if err == nil {
		uploads, err = readUploads(w, r)
	}
	if _, large := errors.AsType[*http.MaxBytesError](err); large {
		return result, httpError(http.StatusRequestEntityTooLarge, "more than the limit of %d MB: use `pona locations import`", maxUpload>>20)
	} else if err != nil {
		return result, httpError(http.StatusBadRequest, "%v", err)
	}
	files, command := placefile.Import{Options: options}, "import"
	if options.Replace {
		command += " --replace"
	}
	for _, u := range uploads {
		files.Add(r.Context(), u.name, u.data)
		command += " " + u.name
	}
	result, err = run(placeedit.Request{Path: c.placesPath(), Command: command, Decide: files.Edit})
	result.Notes = files.Notes
	if errors.Is(err, placeedit.ErrNotAsPreviewed) {
		return result, httpError(http.StatusConflict, "%v", err)
	} else if err != nil {
		return result, httpError(http.StatusUnprocessableEntity, "%v", err)
	}
	return result, nil
}

func (c *Console) servePreview(w http.ResponseWriter, r *http.Request, _ Credential) error {
	result, err := c.importFiles(w, r, placeedit.Request.Preview)
	if err != nil {
		return err
	}
	return reply(w, result)
}

// serveImport applies an import. The client sends the files again, with the digest of
// their preview, so the PONA keeps no state between the two requests.
func (c *Console) serveImport(w http.ResponseWriter, r *http.Request, who Credential) error {
	digest := r.URL.Query().Get("digest")
	if digest == "" {
		return httpError(http.StatusBadRequest, "digest is missing: it comes from a preview of the same files")
	}
	result, err := c.importFiles(w, r, func(request placeedit.Request) (placeedit.Result, error) {
		request.User, request.Expect = who.Name+" at the console", digest
		return request.Apply(r.Context())
	})
	if err != nil {
		return err
	}
	c.log.Info("locations imported at the console", "by", who.Name, "added", result.Added, "changed", result.Changed, "removed", result.Removed)
	if err := c.site.ReloadPlaces(); err != nil {
		return httpError(http.StatusInternalServerError, "the change is saved, but the running PONA has not loaded it: %v; send the PONA SIGHUP", err)
	}
	c.nodes.expire()
	c.findings.expire()
	return reply(w, result)
}

type history struct {
	Revisions []placedb.Revision `json:"revisions"`
}

func (c *Console) serveHistory(w http.ResponseWriter, _ *http.Request, _ Credential) error {
	db, err := placedb.Open(c.placesPath())
	if err != nil {
		return err
	}
	defer db.Close()
	latest := []placedb.Revision{}
	for revision, err := range db.History() {
		if err != nil {
			return err
		}
		latest = append(latest[max(0, len(latest)+1-maxRevisions):], revision)
	}
	slices.Reverse(latest)
	return reply(w, history{latest})
}
