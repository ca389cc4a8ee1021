package console

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

const (
	// A view is recomputed after minRefreshInterval, or after idleFactor times as long as it took if that is longer.
	// Each view therefore uses at most 5% of one core.
	minRefreshInterval, idleFactor = 500 * time.Millisecond, 19
	// overviewWait is how long an overview waits for a view, counted from the start of the view's computation.
	overviewWait = 200 * time.Millisecond
	// slowTimeout is the time allowed for work that grows with the size of the site.
	slowTimeout = 2 * time.Minute
)

// A view caches a value that is expensive to compute. It is recomputed only while clients ask for it, and once for all of them.
type view[T any] struct {
	compute func() T
	log     *slog.Logger

	mu        sync.Mutex
	latest    snapshot[T]
	due       time.Time
	started   time.Time
	computing chan struct{} // closed when the running computation ends; nil if there is none
}

// A snapshot is one result of a view. Its tag is a hash of the JSON body, and is empty if there is no result.
type snapshot[T any] struct {
	value T
	body  []byte
	tag   string
}

// refresh starts a computation if one is due. done is nil if none is running.
func (v *view[T]) refresh(ctx context.Context) (done <-chan struct{}, started time.Time) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.computing == nil && !time.Now().Before(v.due) {
		v.computing, v.started = make(chan struct{}), time.Now()
		task.Go(ctx, v.recompute)
	}
	return v.computing, v.started
}

// recompute replaces the latest snapshot. After a failure the snapshot is empty, because no result is better than a stale one.
// It recovers from a panic itself, so that a faulty view does not take down the rest of the console.
func (v *view[T]) recompute() {
	const failed = "the console cannot show part of the site"
	var next snapshot[T]
	var err error
	caught := task.Recover(func() { next, err = snapshotOf(v.compute()) })
	if caught != nil {
		v.log.Error(failed, "error", caught.Value, "stack", caught.Stack)
	} else if err != nil {
		v.log.Error(failed, "error", err)
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	close(v.computing)
	v.latest, v.computing = next, nil
	v.due = time.Now().Add(max(minRefreshInterval, idleFactor*time.Since(v.started)))
}

func snapshotOf[T any](value T) (snapshot[T], error) {
	body, err := json.Marshal(value)
	if err != nil {
		return snapshot[T]{}, err
	}
	hash := sha256.Sum256(body)
	return snapshot[T]{value, body, hex.EncodeToString(hash[:8])}, nil
}

// expire makes the next request recompute the view.
func (v *view[T]) expire() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.due = time.Time{}
}

// get returns the latest snapshot. If a computation is running, it waits for that until timeout after its start.
func (v *view[T]) get(ctx context.Context, timeout time.Duration) snapshot[T] {
	done, started := v.refresh(ctx)
	if done != nil {
		select {
		case <-done:
		case <-time.After(time.Until(started.Add(timeout))):
		case <-ctx.Done():
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.latest
}

// await is get for a request that cannot be answered without the view. It waits much longer, and fails if there is no result.
func (v *view[T]) await(w http.ResponseWriter, r *http.Request) (snapshot[T], error) {
	setWriteTimeout(w, 2*slowTimeout)
	e := v.get(r.Context(), slowTimeout)
	if e.tag == "" {
		return e, httpError(http.StatusServiceUnavailable, "the PONA has not computed this yet: try again in a moment")
	}
	return e, nil
}

func (v *view[T]) serve(w http.ResponseWriter, r *http.Request, _ Credential) error {
	e, err := v.await(w, r)
	if err == nil {
		send(w, http.StatusOK, e.body)
	}
	return err
}

// setWriteTimeout replaces the server's write timeout for one response.
func setWriteTimeout(w http.ResponseWriter, d time.Duration) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(d)) // A writer without deadlines has none to extend.
}
