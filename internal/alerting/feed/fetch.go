package feed

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/capxml"
)

const (
	patience     = 15 * time.Second
	maxRedirects = 5
)

// validators make a request conditional (RFC 9110 §13).
type validators struct{ etag, modified string }

// validatorsOf leaves out a date in whose second the page may change again unnoticed (§8.8.2.2).
func validatorsOf(header http.Header) validators {
	v := validators{header.Get("ETag"), header.Get("Last-Modified")}
	modified, _ := http.ParseTime(v.modified) // one that is no date is the server's to understand
	if date, err := http.ParseTime(header.Get("Date")); err == nil && !modified.Before(date) {
		v.modified = ""
	}
	return v
}

type page struct {
	validators
	url       *url.URL // after any redirects
	body      []byte
	unchanged bool
}

// refusal is an answer that is not the page.
type refusal struct {
	status     int
	retryAfter time.Duration
}

func (r refusal) Error() string {
	return fmt.Sprintf("HTTP %d %s", r.status, http.StatusText(r.status))
}

var (
	errTooBig    = fmt.Errorf("more than %d bytes", capxml.MaxInput)
	errElsewhere = errors.New("is not the feed's own, nor among its hosts")
)

// allow keeps a feed from sending the PONA to addresses that the operator did not list, or out of TLS.
func (f *Feed) allow(u *url.URL) error {
	own := f.config.URL
	if !slices.ContainsFunc(append([]string{own.Host}, f.config.Hosts...), func(host string) bool { return strings.EqualFold(host, u.Host) }) {
		return fmt.Errorf("the host %.100q %w", u.Host, errElsewhere)
	} else if u.Scheme != "https" && u.Scheme != own.Scheme {
		u.Scheme = own.Scheme // old feeds link to themselves without TLS
	}
	return nil
}

func (f *Feed) redirect(to *http.Request, via []*http.Request) error {
	if to.Header.Del("Referer"); len(via) > maxRedirects { // the feed's query may hold a key
		return errors.New("too many redirects")
	}
	return f.allow(to.URL)
}

func (f *Feed) get(ctx context.Context, u *url.URL, known validators) (page, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, u.String(), nil)
	if err == nil {
		err = f.allow(request.URL)
	}
	if err != nil {
		return page{}, err
	}
	request.Header.Set("User-Agent", "emsvc-pona")
	request.Header.Set("Accept", "application/cap+xml, application/atom+xml, application/rss+xml, application/xml;q=0.9, */*;q=0.1")
	for name, value := range map[string]string{"If-None-Match": known.etag, "If-Modified-Since": known.modified} {
		if value != "" {
			request.Header.Set(name, value)
		}
	}
	response, err := f.client.Do(request)
	if wrapped, is := errors.AsType[*url.Error](err); is {
		return page{}, wrapped.Err // without the URL, likewise
	} else if err != nil {
		return page{}, err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNotModified {
		return page{unchanged: true}, nil
	} else if response.StatusCode != http.StatusOK {
		return page{}, refusal{response.StatusCode, retryAfter(response.Header.Get("Retry-After"))}
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, capxml.MaxInput+1))
	if len(body) > capxml.MaxInput {
		return page{}, errTooBig
	}
	return page{validators: validatorsOf(response.Header), url: response.Request.URL, body: body}, err
}

func retryAfter(header string) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 31); err == nil {
		return time.Duration(seconds) * time.Second
	} else if at, err := http.ParseTime(header); err == nil {
		return time.Until(at)
	}
	return 0
}
