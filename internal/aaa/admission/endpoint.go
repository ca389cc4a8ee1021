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

	"github.com/emsvc/emsvc/location"
)

const maxReport = 32 << 10

// report is what FreeRADIUS posts, as a form: see packaging/freeradius.
type report struct {
	Attempt
	link    Link
	own     Profile
	address netip.Addr
	stopped bool
	place   location.Location
}

// readReport fails only without a NAS. What else is wrong is left out and returned as doubt, for it must not cost a caller the link.
func readReport(now time.Time, form url.Values) (r report, doubt, err error) {
	text := func(key string) string {
		if value := form.Get(key); printable(value) {
			return value
		}
		doubt = fmt.Errorf("%s is not text", key)
		return ""
	}
	number := func(key string) uint32 {
		n, _ := strconv.ParseUint(form.Get(key), 10, 32) // most are absent
		return uint32(n)
	}
	octets := func(key string) (values [][]byte) {
		for value := range strings.SplitSeq(form.Get(key), ",") {
			if b, err := hex.DecodeString(strings.TrimPrefix(value, "0x")); err != nil {
				doubt = err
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
	r.link.Station, _ = ParseStation(form.Get("station")) // without one there is no session to keep
	r.own = Profile{
		User: text("outer"), VLAN: text("vlan"), FilterID: text("filter_id"),
		Timeout: number("timeout"), Up: number("up"), Down: number("down"), QoSProfile: number("qos_profile"),
	}
	r.address, _ = netip.ParseAddr(form.Get("address")) // few have one
	r.stopped = form.Get("record") == "Stop" && number("continues") == 0
	information, data := octets("location_information"), octets("location_data")
	var placeDoubt error
	r.place, placeDoubt = readPlace(now, information, data)
	r.link.NAS, err = netip.ParseAddr(form.Get("nas"))
	return r, errors.Join(doubt, placeDoubt), err
}

// answer is in the form that rlm_rest reads. A refusal is a verdict and never an HTTP status,
// so that FreeRADIUS can take every other answer for a PONA that is out of order.
type answer struct {
	Verdict     Verdict  `json:"control:Emsvc-Verdict"`
	Status      Status   `json:"control:Emsvc-Status"`
	Timeout     uint32   `json:"control:Emsvc-Timeout"`
	QoSProfile  uint32   `json:"control:Emsvc-QoS-Profile"`
	VLAN        uint16   `json:"control:Emsvc-VLAN"`
	Rate        uint32   `json:"control:Emsvc-Rate"`
	FilterID    string   `json:"control:Emsvc-Filter-Id,omitempty"`
	FilterRules *listing `json:"control:Emsvc-Filter-Rule,omitempty"`
}

type listing struct {
	Operator string   `json:"op"`
	Values   []string `json:"value"`
}

// Handler returns the endpoint.
func (s *Service) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /decide", s.reading(func(w http.ResponseWriter, r report) {
		d, c := s.decide(time.Now(), r), s.config
		a := answer{Verdict: d.Verdict, Status: d.Status, Timeout: SessionTimeout(s.options.Window()), QoSProfile: c.QoSProfile, VLAN: c.VLAN, Rate: c.Rate, FilterID: c.FilterID}
		if len(c.FilterRules) > 0 {
			a.FilterRules = &listing{"+=", c.FilterRules}
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(a) // lost, FreeRADIUS uses its default
	}))
	mux.HandleFunc("POST /account", s.reading(func(w http.ResponseWriter, r report) {
		s.account(r)
		w.WriteHeader(http.StatusNoContent)
	}))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); s.token == "" || subtle.ConstantTimeCompare([]byte(password), []byte(s.token)) != 1 {
			s.options.Note(Stranger, "")
			w.Header().Set("WWW-Authenticate", `Basic realm="admission"`)
			http.Error(w, "this takes the token that `pona freeradius` gives to FreeRADIUS", http.StatusUnauthorized)
			return
		}
		mux.ServeHTTP(w, r)
	})
}

func (s *Service) reading(serve func(http.ResponseWriter, report)) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		request.Body = http.MaxBytesReader(w, request.Body, maxReport)
		unreadable := request.ParseForm()
		r, doubt, err := readReport(time.Now(), request.PostForm)
		if err = errors.Join(unreadable, err); err != nil || doubt != nil {
			s.options.Note(Malformed, "")
		}
		if err != nil {
			http.Error(w, "this is not a form from FreeRADIUS", http.StatusBadRequest)
			return
		}
		serve(w, r)
	}
}
