package ponacmd

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placeedit"
	"github.com/emsvc/emsvc/internal/places/placekey"
)

type placeHistory struct {
	placesFile
	placeFlags
	Words    []string `arg:"" optional:"" name:"key" help:"The key as list shows it, instead of the flags."`
	Revision uint64   `placeholder:"N" help:"Only this revision, with all its changes."`
	Limit    int      `default:"20" help:"How many revisions to show. 0 is all."`
}

func (placeHistory) Help() string {
	return `Newest first: for all rows, or for one. Examples:

	pona locations history --config pona.toml
	pona locations history --config pona.toml --revision 12
	pona locations history --config pona.toml --bssid 02:00:00:00:01:10`
}

type shownRevision struct {
	placedb.Revision
	Changes  []placedb.Change `json:"changes"`
	Unlisted int              `json:"unlisted,omitempty"`
}

type shownHistory struct {
	Revisions []shownRevision `json:"revisions"`
}

func (h shownHistory) Print(out io.Writer) (err error) {
	for _, r := range h.Revisions {
		_, err = fmt.Fprintf(out, "%s: %s\n%s", describeRevision(r.Revision), describeCounts(r.Counts), listChanges(r.Changes, r.Unlisted, "  "))
	}
	if len(h.Revisions) == 0 {
		_, err = fmt.Fprintln(out, "Nothing has been changed yet.")
	}
	return err
}

func (h placeHistory) Run(env *cli.Env) (err error) {
	var key placekey.Key
	if len(h.Words) > 0 || h.placeFlags != (placeFlags{}) {
		key, err = h.key(h.Words)
		if err != nil {
			return err
		}
	}
	return h.read(env, func(db *placedb.Reader) error {
		shown, err := h.gather(db, key)
		if err != nil {
			return err
		} else if len(shown) == 0 && (key.ID != "" || h.Revision != 0) {
			return errors.New("the history has no such change")
		}
		return env.Print(shownHistory{shown})
	})
}

func (h placeHistory) gather(db *placedb.Reader, key placekey.Key) ([]shownRevision, error) {
	var all []placedb.Revision
	for revision, err := range db.History() {
		if err != nil {
			return nil, err
		} else if h.Revision == 0 || h.Revision == revision.Number {
			all = append(all, revision)
		}
	}
	// A record has the number of its last revision, even if that revision was too large to list the record's change.
	current, err := db.Get(key)
	if err != nil {
		return nil, err
	}
	shown := []shownRevision{}
	for _, revision := range slices.Backward(all) {
		r := shownRevision{Revision: revision}
		r.Changes, err = db.Changes(revision.Number, key)
		if err != nil {
			return nil, err
		}
		if key.ID == "" {
			if h.Revision == 0 {
				r.Changes = r.Changes[:min(len(r.Changes), placeedit.ChangesShown)]
			}
			r.Unlisted = r.Added + r.Changed + r.Removed - len(r.Changes)
		} else if r.Changes == nil && (current == nil || current.Revision != revision.Number) {
			continue
		}
		shown = append(shown, r)
		if len(shown) == h.Limit {
			break
		}
	}
	return shown, nil
}
