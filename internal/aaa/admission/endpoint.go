package admission

import (
	"crypto/subtle"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/location"
)

const maxReport = 32 << 10

// report is the form that FreeRADIUS posts about an authentication or an accounting record. See packaging/freeradius.
type report struct {
	Attempt
	link     Link
	own      Profile
	address  netip.Addr
	stopped  bool
	location location.Location
}

// readReport parses a form. It fails only if the access point's address is missing. Any other invalid field
// is left out and returned as a warning, because it must not cost a caller the link.
func readReport(now time.Time, form url.Values) (r report, warning, err error) {
	text := func(key string) string {
		if value := form.Get(key); printable(value) {
			return value
		}
		warning = fmt.Errorf("%s is not text", key)
		return ""
	}
	number := func(key string) uint32 {
		n, _ := strconv.ParseUint(form.Get(key), 10, 32) // Most numbers are absent, and count as zero.
		return uint32(n)
	}
	octets := func(key string) (values [][]byte) {
		for value := range strings.SplitSeq(form.Get(key), ",") {
			if b, err := hex.DecodeString(strings.TrimPrefix(value, "0x")); err != nil {
				warning = err
			} else if len(b) > 0 {
				values = append(values, b)
			}
		}
		return values
	}
	r.Attempt = Attempt{
		Outer: form.Get("outer"), Inner: text("inner"), Certificate: text("certificate"),
		Proof: Proof(text("proof")), Subscription: Subscription(text("subscription")),
	}
	if status, err := strconv.ParseUint(form.Get("home_status"), 10, 32); err == nil {
		r.HomeStatus = new(Status(status))
	}
	r.link = Link{NASName: text("nas_name"), ID: text("session")}
	r.link.Station, _ = ParseStation(form.Get("station")) // Without a station, no session is recorded.
	r.own = Profile{
		User: text("outer"), VLAN: text("vlan"), FilterID: text("filter_id"),
		Timeout: number("timeout"), Up: number("up"), Down: number("down"), QoSProfile: number("qos_profile"),
	}
	r.address, _ = netip.ParseAddr(form.Get("address")) // Few reports have an address.
	r.stopped = form.Get("record") == "Stop" && number("continues") == 0
	information, data := octets("location_information"), octets("location_data")
	var locationWarning error
	r.location, locationWarning = readLocation(now, information, data)
	r.link.NAS, err = netip.ParseAddr(form.Get("nas"))
	return r, errors.Join(warning, locationWarning), err
}

// answer is a decision in the JSON that FreeRADIUS's rlm_rest reads. A rejection is a verdict and never an HTTP
// status, so that FreeRADIUS can treat every HTTP error as a PONA that is out of order.
type answer struct {
	Verdict     Verdict        `json:"control:Emsvc-Verdict"`
	Status      Status         `json:"control:Emsvc-Status"`
	Timeout     uint32         `json:"control:Emsvc-Timeout"`
	QoSProfile  uint32         `json:"control:Emsvc-QoS-Profile"`
	VLAN        uint16         `json:"control:Emsvc-VLAN"`
	Rate        uint32         `json:"control:Emsvc-Rate"`
	FilterID    string         `json:"control:Emsvc-Filter-Id,omitempty"`
	FilterRules *attributeList `json:"control:Emsvc-Filter-Rule,omitempty"`
}

type attributeList struct {
	Operator string   `json:"op"`
	Values   []string `json:"value"`
}

// Handler returns the HTTP endpoint that FreeRADIUS calls. It requires the password from [Token].
func (s *Service) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /decide", s.withReport(func(w http.ResponseWriter, r report) {
		d, c := s.decide(time.Now(), r), s.config
		a := answer{Verdict: d.Verdict, Status: d.Status, Timeout: SessionTimeout(s.options.Window()), QoSProfile: c.QoSProfile, VLAN: c.VLAN, Rate: c.Rate, FilterID: c.FilterID}
		if len(c.FilterRules) > 0 {
			a.FilterRules = &attributeList{"+=", c.FilterRules}
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(a) // If the answer is lost, FreeRADIUS uses its default profile.
	}))
	mux.HandleFunc("POST /account", s.withReport(func(w http.ResponseWriter, r report) {
		s.account(r)
		w.WriteHeader(http.StatusNoContent)
	}))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); s.token == "" || subtle.ConstantTimeCompare([]byte(password), []byte(s.token)) != 1 {
			s.options.Note(Unauthenticated, "")
			w.Header().Set("WWW-Authenticate", `Basic realm="admission"`)
			http.Error(w, "this request needs the token that `pona freeradius` gives to FreeRADIUS", http.StatusUnauthorized)
			return
		}
		caught := task.Recover(func() { mux.ServeHTTP(w, r) })
		if caught != nil { // The HTTP server would log it only at debug level.
			s.options.Log.Error("the admission endpoint has crashed while answering a request", "panic", caught.Value, "stack", caught.Stack)
			panic(http.ErrAbortHandler)
		}
	})
}

// withReport parses a request's form, and passes it to serve.
func (s *Service) withReport(serve func(http.ResponseWriter, report)) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		request.Body = http.MaxBytesReader(w, request.Body, maxReport)
		unreadable := request.ParseForm()
		r, warning, err := readReport(time.Now(), request.PostForm)
		err = errors.Join(unreadable, err)
		if err != nil || warning != nil {
			s.options.Note(Malformed, "")
		}
		if err != nil {
			http.Error(w, "this is not a form from FreeRADIUS", http.StatusBadRequest)
			return
		}
		serve(w, r)
	}
}
