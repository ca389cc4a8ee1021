// Package placeedit previews and applies changes to the location database. The commands and the web console both use it.
package placeedit

import (
	"context"
	"errors"
	"time"

	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placefile"
)

// ChangesShown is how many changes the result of [Request.Apply] lists.
const ChangesShown = 10

// ErrNotAsPreviewed means that [Request.Expect] was not met.
var ErrNotAsPreviewed = errors.New("the files or the location database have changed since the preview, so nothing was imported: preview again")

// Request is a change to the database at Path. Decide makes the edit from the database's current content.
type Request struct {
	Path   string
	Decide func(*placedb.Reader) (placedb.Edit, error)

	// User and Command are for the history.
	User, Command string
	// Expect, if set, is the [Result.Digest] of a preview. Any other change is refused.
	Expect string
	// Progress, if set, is called with the share that is written.
	Progress func(share float64)
}

// Result is what a request did, or would do.
type Result struct {
	DryRun bool `json:"dry_run"`
	placedb.Counts
	Changes  []placedb.Change `json:"changes"`
	Unlisted int              `json:"unlisted,omitempty"`
	Notes    []placefile.Note `json:"notes,omitempty"`
	// Digest identifies all of a preview's changes, including those that are not listed.
	Digest string `json:"digest,omitempty"`
}

func describe(plan *placedb.Plan, limit int) Result {
	changes := plan.Changes(limit)
	return Result{Counts: plan.Counts, Changes: changes, Unlisted: plan.Added + plan.Changed + plan.Removed - len(changes)}
}

func (r Request) plan(db *placedb.Reader) (*placedb.Plan, error) {
	edit, err := r.Decide(db)
	if err != nil {
		return nil, err
	}
	return db.Plan(edit)
}

// Preview returns what the request would do. It changes nothing.
func (r Request) Preview() (Result, error) {
	db, err := placedb.Open(r.Path)
	if err != nil {
		return Result{}, err
	}
	defer db.Close()
	plan, err := r.plan(db)
	if err != nil {
		return Result{}, err
	}
	result := describe(plan, placedb.MaxListed)
	result.DryRun, result.Digest = true, plan.Digest()
	return result, nil
}

// Apply makes the change atomically. The caller must then notify a running PONA.
func (r Request) Apply(ctx context.Context) (Result, error) {
	db, err := placedb.Lock(r.Path)
	if err != nil {
		return Result{}, err
	}
	defer db.Close()
	plan, err := r.plan(db.Reader)
	if err != nil {
		return Result{}, err
	} else if r.Expect != "" && r.Expect != plan.Digest() {
		return Result{}, ErrNotAsPreviewed
	}
	if r.Progress == nil {
		r.Progress = func(float64) {}
	}
	by := placedb.Author{Time: time.Now().UTC().Truncate(time.Second), User: r.User, Command: r.Command}
	return describe(plan, ChangesShown), db.Commit(ctx, plan, by, r.Progress)
}
