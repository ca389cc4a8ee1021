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
)

const (
	// A view is taken again after shortestRest, or restFactor times what it cost: so each uses a twentieth of a core at most.
	shortestRest, restFactor = 500 * time.Millisecond, 19
	// moment is how long after its start an overview waits for a view.
	moment = 200 * time.Millisecond
	// slowAnswer is the time allowed for what grows with the site.
	slowAnswer = 2 * time.Minute
)

// A view is something that is dear to find out. It is taken only while somebody asks, and once for all who do.
type view[T any] struct {
	take func() T
	log  *slog.Logger

	mu      sync.Mutex
	latest  edition[T]
	due     time.Time
	started time.Time
	taking  chan struct{} // nil unless it is being taken
}

// An edition has no tag until the view has been taken.
type edition[T any] struct {
	value T
	body  []byte
	tag   string
}

// refresh starts taking the view if that is due. done is nil if there is nothing to wait for.
func (v *view[T]) refresh() (done <-chan struct{}, started time.Time) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.taking == nil && !time.Now().Before(v.due) {
		v.taking, v.started = make(chan struct{}), time.Now()
		go v.retake()
	}
	return v.taking, v.started
}

func (v *view[T]) retake() {
	var next edition[T] // after a failure nothing is known, which is better than what was
	defer func() {
		if cause := recover(); cause != nil { // a fault in the console must not end anybody's call
			v.log.Error("the console cannot show part of the site", "error", cause)
		}
		v.mu.Lock()
		defer v.mu.Unlock()
		close(v.taking)
		v.latest, v.taking, v.due = next, nil, time.Now().Add(max(shortestRest, restFactor*time.Since(v.started)))
	}()
	value := v.take()
	body, err := json.Marshal(value)
	if err != nil {
		panic(err)
	}
	hash := sha256.Sum256(body)
	next = edition[T]{value, body, hex.EncodeToString(hash[:8])}
}

// expire has the view taken at the next asking.
func (v *view[T]) expire() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.due = time.Time{}
}

// get returns the latest edition, once a new one is in or has been under way for longer than patience.
func (v *view[T]) get(ctx context.Context, patience time.Duration) edition[T] {
	if done, started := v.refresh(); done != nil {
		select {
		case <-done:
		case <-time.After(time.Until(started.Add(patience))):
		case <-ctx.Done():
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.latest
}

// await is get for a request that has nothing else to say.
func (v *view[T]) await(w http.ResponseWriter, r *http.Request) (edition[T], error) {
	allow(w, 2*slowAnswer)
	e := v.get(r.Context(), slowAnswer)
	if e.tag == "" {
		return e, refusal(http.StatusServiceUnavailable, "the PONA has not worked this out yet")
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

// allow replaces the server's write timeout for one answer.
func allow(w http.ResponseWriter, d time.Duration) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(d)) // a writer without deadlines needs none lifted
}
