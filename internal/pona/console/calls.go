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

// call is a record, with what a screen would otherwise have to work out.
type call struct {
	calllog.Record
	State string `json:"state"`
	PSAP  string `json:"psap,omitempty"` // the route that took it, or else the last to be tried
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
	// Next is the value of before for the page after this, if there may be one.
	Next string `json:"next,omitempty"`
}

func callQuery(values url.Values) (q calllog.Query, err error) {
	kinds := []calllog.Kind{"", calllog.Call, calllog.Text, calllog.Report, calllog.Test, calllog.Callback}
	if q.Kind = calllog.Kind(values.Get("kind")); !slices.Contains(kinds, q.Kind) {
		return q, refusal(http.StatusBadRequest, "kind must be call, text, report, test or callback")
	}
	if q.Limit, err = strconv.Atoi(cmp.Or(values.Get("limit"), strconv.Itoa(defaultPage))); err != nil || q.Limit < 1 || q.Limit > calllog.MaxPage {
		return q, refusal(http.StatusBadRequest, "limit must be from 1 to %d", calllog.MaxPage)
	}
	for name, into := range map[string]*time.Time{"since": &q.Since, "until": &q.Until} {
		if text := values.Get(name); text != "" && into.UnmarshalText([]byte(text)) != nil {
			return q, refusal(http.StatusBadRequest, "%s must be a time such as 2030-01-31T14:00:00Z", name)
		}
	}
	if text := values.Get("before"); text != "" {
		if q.Before, err = base64.RawURLEncoding.DecodeString(text); err != nil {
			return q, refusal(http.StatusBadRequest, "before must be the next of an earlier page")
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
		return refusal(http.StatusNotFound, "there is no record of that call: it may be older than calls.keep")
	}
	return reply(w, callsOf(records)[0])
}
