package console

import (
	"cmp"
	"encoding/base64"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/emsvc/emsvc/internal/pona/calllog"
)

const defaultPage = 50

// call is a call record with the derived values that the web page shows.
type call struct {
	calllog.Record
	State string `json:"state"`
	PSAP  string `json:"psap,omitempty"` // the route that accepted the call, or else the last one tried
	Place Place  `json:"place"`
}

func callsOf(records []calllog.Record) []call {
	calls := []call{}
	for _, r := range records {
		c := call{r, r.State(), cmp.Or(r.Trying.URI, r.Route()), PlaceOf(r.Location)}
		if c.PSAP == "" && len(r.Routes) > 0 {
			c.PSAP = r.Routes[len(r.Routes)-1].URI
		}
		calls = append(calls, c)
	}
	return calls
}

type callPage struct {
	Calls []call `json:"calls"`
	// Next is the value of the parameter "before" that requests the next page. It is empty on the last page.
	Next string `json:"next,omitempty"`
}

func callQuery(values url.Values) (q calllog.Query, err error) {
	kinds := []calllog.Kind{"", calllog.Call, calllog.Text, calllog.Report, calllog.Test, calllog.Callback}
	q.Kind = calllog.Kind(values.Get("kind"))
	if !slices.Contains(kinds, q.Kind) {
		return q, httpError(http.StatusBadRequest, "kind must be call, text, report, test or callback")
	}
	q.Limit, err = strconv.Atoi(cmp.Or(values.Get("limit"), strconv.Itoa(defaultPage)))
	if err != nil || q.Limit < 1 || q.Limit > calllog.MaxPage {
		return q, httpError(http.StatusBadRequest, "limit must be from 1 to %d", calllog.MaxPage)
	}
	for name, into := range map[string]*time.Time{"since": &q.Since, "until": &q.Until} {
		text := values.Get(name)
		if text == "" {
			continue
		}
		if err := into.UnmarshalText([]byte(text)); err != nil {
			return q, httpError(http.StatusBadRequest, "%s must be a time such as 2030-01-31T14:00:00Z", name)
		}
	}
	if text := values.Get("before"); text != "" {
		q.Before, err = base64.RawURLEncoding.DecodeString(text)
		if err != nil {
			return q, httpError(http.StatusBadRequest, "before must be the value of next from an earlier page")
		}
	}
	return q, nil
}

func (c *Console) serveCalls(w http.ResponseWriter, r *http.Request, _ Credential) error {
	q, err := callQuery(r.URL.Query())
	if err != nil {
		return err
	}
	records, err := c.site.Calls().List(q)
	if err != nil {
		return err
	}
	page := callPage{Calls: callsOf(records)}
	if len(records) == q.Limit {
		page.Next = base64.RawURLEncoding.EncodeToString(records[len(records)-1].Cursor())
	}
	return reply(w, page)
}

func (c *Console) serveCall(w http.ResponseWriter, r *http.Request, _ Credential) error {
	records, err := c.site.Calls().List(calllog.Query{ID: r.PathValue("id")})
	if err != nil {
		return err
	} else if len(records) == 0 {
		return httpError(http.StatusNotFound, "there is no record of that call: it may be older than calls.keep")
	}
	return reply(w, callsOf(records)[0])
}
