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
	requestTimeout = 15 * time.Second
	maxRedirects   = 5
)

// validators make a request conditional (RFC 9110 §13).
type validators struct{ etag, modified string }

// validatorsOf returns a response's validators. It leaves out a Last-Modified from the same second as the
// response, because the page could change again within that second (RFC 9110 §8.8.2.2).
func validatorsOf(header http.Header) validators {
	v := validators{header.Get("ETag"), header.Get("Last-Modified")}
	modified, _ := http.ParseTime(v.modified) // A value that is not a date is sent back as it is.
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

// statusError is an HTTP status other than 200 and 304.
type statusError struct {
	status     int
	retryAfter time.Duration
}

func (r statusError) Error() string {
	return fmt.Sprintf("HTTP %d %s", r.status, http.StatusText(r.status))
}

var (
	errTooBig    = fmt.Errorf("more than %d bytes", capxml.MaxInput)
	errOtherHost = errors.New("is not the feed's own, nor among its hosts")
)

// allow keeps a feed from sending the PONA to a host that the operator has not listed, or from downgrading it to plain HTTP.
func (f *Feed) allow(u *url.URL) error {
	own := f.config.URL
	if !slices.ContainsFunc(append([]string{own.Host}, f.config.Hosts...), func(host string) bool { return strings.EqualFold(host, u.Host) }) {
		return fmt.Errorf("the host %.100q %w", u.Host, errOtherHost)
	} else if u.Scheme != "https" && u.Scheme != own.Scheme {
		u.Scheme = own.Scheme // Old feeds link to themselves without TLS.
	}
	return nil
}

func (f *Feed) redirect(to *http.Request, via []*http.Request) error {
	to.Header.Del("Referer") // The feed's query may contain a key.
	if len(via) > maxRedirects {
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
		return page{}, wrapped.Err // The URL is left out, because its query may contain a key.
	} else if err != nil {
		return page{}, err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNotModified {
		return page{unchanged: true}, nil
	} else if response.StatusCode != http.StatusOK {
		return page{}, statusError{response.StatusCode, retryAfter(response.Header.Get("Retry-After"))}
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
