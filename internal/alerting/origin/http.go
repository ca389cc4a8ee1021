package origin

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/alerting/store"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/util/xmltree"
)

// Path is where active alerts are served. A station adds the hash from an access point's beacon to it.
const Path = "/alerts/"

// AddRoutes adds the HTTP routes that take and serve alerts.
func (o *Origin) AddRoutes(mux *http.ServeMux) {
	mux.HandleFunc("POST /alerts", o.servePost)
	mux.HandleFunc("GET "+Path+"{file}", o.serveAlert)
}

// serveAlert answers anybody, because an active alert is public.
func (o *Origin) serveAlert(w http.ResponseWriter, r *http.Request) {
	hash := strings.TrimSuffix(strings.ToLower(r.PathValue("file")), ".xml")
	for _, p := range o.publications() {
		if hash != hex.EncodeToString(p.hash[:]) || !p.isActive(time.Now()) {
			continue
		}
		o.deps.Health.Count(health.AlertServed)
		w.Header().Set("Content-Type", "application/cap+xml; charset=utf-8")
		w.Header().Set("Content-Security-Policy", "default-src 'none'; sandbox") // A browser would run what a sender embeds.
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-cache")
		_, _ = w.Write(p.Document) // It fails only if the station has gone.
		return
	}
	http.Error(w, "no such alert is active", http.StatusNotFound)
}

func (o *Origin) servePost(w http.ResponseWriter, r *http.Request) {
	switch token := o.deps.Settings().Token; {
	case token == "":
		o.deps.Health.Count(health.HTTPRefused)
		http.Error(w, "alerts are not accepted: http.alert_token_file is not set", http.StatusForbidden)
		return
	case !hasToken(r, token):
		o.deps.Health.Count(health.HTTPRefused)
		w.Header()["Www-Authenticate"] = []string{`Bearer realm="alerts"`, `Basic realm="alerts"`}
		http.Error(w, "the token is wrong or missing", http.StatusUnauthorized)
		return
	}
	outcomes, err := o.takePosted(r)
	if err != nil {
		o.deps.Health.Raise(health.AlertRefused, fmt.Sprintf("an alert from %s was refused: %.400s; ask its sender to correct it", r.RemoteAddr, capxml.Line(err.Error())))
		http.Error(w, err.Error(), refusalStatus(err))
		return
	}
	if err := o.save(); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(store.Receipt{Alerts: outcomes}) // It fails only if the sender has gone.
}

// hasToken accepts the token as a bearer token, or as the password of any user.
func hasToken(r *http.Request, token string) bool {
	_, given, _ := r.BasicAuth()
	if scheme, credentials, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		given = strings.TrimSpace(credentials)
	}
	ours, theirs := sha256.Sum256([]byte(token)), sha256.Sum256([]byte(given))
	return subtle.ConstantTimeCompare(ours[:], theirs[:]) == 1
}

func (o *Origin) takePosted(r *http.Request) ([]store.Outcome, error) {
	body, err := io.ReadAll(io.LimitReader(r.Body, capxml.MaxInput+1))
	if err != nil {
		return nil, err
	}
	alerts, err := capxml.Read(body)
	if err != nil {
		return nil, err
	}
	return o.take(r.Context(), "POST from "+r.RemoteAddr, alerts)
}

func refusalStatus(err error) int {
	switch {
	case errors.Is(err, xmltree.ErrTooBig):
		return http.StatusRequestEntityTooLarge
	case errors.Is(err, store.ErrFull):
		return http.StatusServiceUnavailable
	}
	return http.StatusBadRequest
}
