package console

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

// ServeHTTP implements [http.Handler]. It logs a panic as an error, which the HTTP server would do only at debug level.
func (c *Console) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	caught := task.Recover(func() { c.serve(w, r) })
	if caught != nil {
		c.log.Error("the console has crashed while answering a request", "route", r.Pattern, "panic", caught.Value, "stack", caught.Stack)
		panic(http.ErrAbortHandler) // Part of the answer may have been sent, so the server must abort it.
	}
}

// serve sets the security headers, checks the Host header, and routes the request.
func (c *Console) serve(w http.ResponseWriter, r *http.Request) {
	settings, header := c.site.Settings(), w.Header()
	header.Set("Content-Security-Policy", settings.policy())
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cross-Origin-Opener-Policy", "same-origin")
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	header.Set("Referrer-Policy", "strict-origin")
	header.Set("Cache-Control", "no-store")
	if !settings.allowsHost(r.Host) {
		sendError(w, httpError(http.StatusMisdirectedRequest, "this name is not among console.hosts: add it there, or use the address"))
		return
	}
	c.handler.ServeHTTP(w, r)
}

// An endpoint answers an authenticated request. If it returns an error, it has written nothing.
type endpoint func(http.ResponseWriter, *http.Request, Credential) error

// restrict requires a key with the given role. The key is accepted only in the
// Authorization header: without cookies, another site cannot forge a request.
func (c *Console) restrict(role Role, serve endpoint) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		who, err := c.identify(r)
		if err == nil && role == Administrator && who.Role != Administrator {
			err = httpError(http.StatusForbidden, "this needs an administrator's key")
		}
		if err == nil {
			err = serve(w, r, who)
		}
		if err != nil {
			sendError(w, err)
		}
	}
}

func (c *Console) identify(r *http.Request) (Credential, error) {
	scheme, key, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return Credential{}, httpError(http.StatusUnauthorized, "send a key from `pona console add` as Authorization: Bearer KEY")
	}
	who, found, err := Credentials(c.stateDir).find(strings.TrimSpace(key))
	if err != nil {
		c.log.Debug("the console's keys cannot be read", "error", err)
		return who, httpError(http.StatusServiceUnavailable, "the PONA cannot read its %s: see `pona console list`", credentialsFile)
	} else if !found {
		return who, httpError(http.StatusUnauthorized, "this key is wrong, or has been revoked")
	}
	return who, nil
}

type session struct {
	Credential
	Tiles       string `json:"tiles,omitempty"`
	TilesCredit string `json:"tiles_credit,omitempty"`
}

func (c *Console) serveSession(w http.ResponseWriter, _ *http.Request, who Credential) error {
	settings := c.site.Settings()
	return reply(w, session{who, settings.Tiles, settings.TilesCredit})
}

// statusError is an HTTP status other than 200, and the JSON body that goes with it.
type statusError struct {
	status int
	Text   string `json:"error"`
}

func (e statusError) Error() string { return e.Text }

func httpError(status int, format string, details ...any) error {
	return statusError{status, fmt.Sprintf(format, details...)}
}

func sendError(w http.ResponseWriter, err error) {
	e, ours := errors.AsType[statusError](err)
	if !ours {
		e = statusError{http.StatusInternalServerError, err.Error()}
	}
	if e.status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	body, _ := json.Marshal(e) // A string always encodes.
	send(w, e.status, body)
}

func reply[T any](w http.ResponseWriter, value T) error {
	body, err := json.Marshal(value)
	if err == nil {
		send(w, http.StatusOK, body)
	}
	return err
}

func send(w http.ResponseWriter, status int, body []byte) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(body) // An error means that the client has gone.
}
