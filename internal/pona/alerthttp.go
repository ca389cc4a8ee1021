package pona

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
	"github.com/emsvc/emsvc/internal/util/xmltree"
)

func (p *PONA) routeAlerts(mux *http.ServeMux) {
	mux.HandleFunc("POST /alerts", p.postAlerts)
	mux.HandleFunc("GET /alerts/{file}", p.serveAlert)
}

// serveAlert is the alert URI, to which a station adds the hash in the beacon. What is active is public, so anybody may ask.
func (p *PONA) serveAlert(w http.ResponseWriter, r *http.Request) {
	hash := strings.TrimSuffix(strings.ToLower(r.PathValue("file")), ".xml")
	for _, b := range *p.alerts.published.Load() {
		if hash == hex.EncodeToString(b.hash[:]) && b.active(time.Now()) {
			p.health.count(alertServed)
			w.Header().Set("Content-Type", "application/cap+xml; charset=utf-8")
			w.Header().Set("Content-Security-Policy", "default-src 'none'; sandbox") // a browser would run what a sender embeds
			w.Header().Set("X-Content-Type-Options", "nosniff")
			w.Header().Set("Cache-Control", "no-cache")
			_, _ = w.Write(b.Document) // it fails if the station has gone
			return
		}
	}
	http.Error(w, "no such alert is active", http.StatusNotFound)
}

// bears takes the token as a bearer's, or as the password of any user.
func bears(r *http.Request, token string) bool {
	_, given, _ := r.BasicAuth()
	if scheme, credentials, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		given = strings.TrimSpace(credentials)
	}
	ours, theirs := sha256.Sum256([]byte(token)), sha256.Sum256([]byte(given))
	return subtle.ConstantTimeCompare(ours[:], theirs[:]) == 1
}

func (p *PONA) postAlerts(w http.ResponseWriter, r *http.Request) {
	if token := p.config.Load().Secrets.AlertToken; token == "" {
		p.health.count(untrusted)
		http.Error(w, "alerts are not taken: http.alert_token_file is not set", http.StatusForbidden)
		return
	} else if !bears(r, token) {
		p.health.count(untrusted)
		w.Header()["Www-Authenticate"] = []string{`Bearer realm="alerts"`, `Basic realm="alerts"`}
		http.Error(w, "the token is wrong or missing", http.StatusUnauthorized)
		return
	}
	outcomes, err := p.takePosted(r)
	if err != nil {
		p.health.raise(alertRefused, fmt.Sprintf("an alert from %s was refused: %.400s", r.RemoteAddr, capxml.Line(err.Error())))
		http.Error(w, err.Error(), refusalStatus(err))
		return
	}
	if err := p.saveAlerts(); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(store.Receipt{Alerts: outcomes}) // it fails if the sender has gone
}

func (p *PONA) takePosted(r *http.Request) ([]store.Outcome, error) {
	body, err := io.ReadAll(io.LimitReader(r.Body, capxml.MaxInput+1))
	if err != nil {
		return nil, err
	}
	alerts, err := capxml.Read(body)
	if err != nil {
		return nil, err
	}
	return p.takeAlerts("POST from "+r.RemoteAddr, alerts)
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
