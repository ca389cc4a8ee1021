// Package feed polls an Atom or RSS feed of Common Alerting Protocol (CAP) alerts.
//
// A [Feed] belongs to the goroutine that runs [Feed.Follow], which also calls the
// callbacks. Each linked message is fetched in its own goroutine.
package feed

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/daemon/task"
)

const (
	maxEntries = 2000
	// A poll fetches new entries with fetchers requests at a time. It leaves those beyond maxPollBytes or pollTimeout to the next poll.
	fetchers, maxPollBytes, pollTimeout = 4, 32 << 20, 30 * time.Second
	// A request that takes longer than stall continues, but the other requests and their alerts no longer wait for it.
	stall = time.Second
	// maxBackOff is short, because a warning may be waiting. A server's Retry-After may lengthen the wait up to maxRetryAfter.
	maxBackOff, maxRetryAfter = 5 * time.Minute, 30 * time.Minute
)

// Config says where a feed is.
type Config struct {
	URL      *url.URL
	Interval time.Duration
	// Hosts are the other hosts that the feed's links and redirects may lead to.
	Hosts []string
	TLS   *tls.Config
	// Dial opens connections. If it is nil, the default dialler is used.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

// Feed is one feed, and the record of what has been fetched from it.
type Feed struct {
	config Config
	client *http.Client
	known  validators
	// done has the entries that need not be fetched again, with the error of each that was rejected.
	done map[entry]error
	// refused is the reason why an alert that is currently in the feed was rejected, if one was.
	refused error
}

// New returns a feed that has not been fetched.
func New(c Config) *Feed {
	f := &Feed{config: c}
	f.client = &http.Client{
		Timeout: requestTimeout, CheckRedirect: f.redirect,
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, DialContext: c.Dial, TLSClientConfig: c.TLS, MaxIdleConnsPerHost: fetchers, MaxResponseHeaderBytes: 64 << 10},
	}
	return f
}

// Follow polls until ctx ends. It passes the new alerts of each poll to take, and the result of each poll to report. Unless a
// request stalls, a poll's alerts are passed together, so that an alert that is listed with its Cancel is never active.
func (f *Feed) Follow(ctx context.Context, take func([]capxml.Alert) error, report func(error)) {
	defer f.client.CloseIdleConnections()
	for failures := 0; ; {
		err := f.poll(ctx, take)
		if ctx.Err() != nil {
			return
		}
		report(cmp.Or(err, f.refused))
		failures++
		if err == nil {
			failures = 0
		}
		wait := pause(f.config.Interval, failures, err)
		select {
		case <-time.After(wait + rand.N(wait/10+1)):
		case <-ctx.Done():
			return
		}
	}
}

// pause returns the wait before the next poll, with exponential back-off after failures.
func pause(interval time.Duration, failures int, err error) time.Duration {
	answer, _ := errors.AsType[statusError](err)
	return max(interval, min(min(interval, maxBackOff)<<min(failures, 16), maxBackOff), min(answer.retryAfter, maxRetryAfter))
}

// poll fetches the feed and its new entries. It fails only if the feed itself does, because
// one bad entry is no reason to look for the next warning less often.
func (f *Feed) poll(ctx context.Context, take func([]capxml.Alert) error) error {
	index, err := f.get(ctx, f.config.URL, f.known)
	if err != nil || index.unchanged {
		return err
	}
	alerts, inlineErr := capxml.Read(index.body)
	entries, base, err := readIndex(index.body)
	if errors.Is(inlineErr, capxml.ErrNoAlert) {
		inlineErr = nil
	}
	if err != nil && len(alerts) == 0 {
		return cmp.Or(inlineErr, err)
	} else if !errors.Is(err, errNoFeed) { // With errNoFeed, the URL is that of a single alert.
		inlineErr = cmp.Or(inlineErr, err)
	}
	if rebased, err := index.url.Parse(base); err == nil {
		index.url = rebased
	}
	var takeErr error
	results := f.fetchAll(ctx, index.url, entries, func(arrived []capxml.Alert) {
		arrived, alerts = append(alerts, arrived...), nil
		if len(arrived) > 0 {
			takeErr = cmp.Or(takeErr, deliver(take, arrived))
		}
	})
	if takeErr != nil {
		return takeErr
	}
	done, whole, refused := map[entry]error{}, true, inlineErr
	for i, result := range results {
		if result.err != nil {
			refused = cmp.Or(refused, fmt.Errorf("%.200q: %w", entries[i].link, result.err))
		}
		whole = whole && result.final
		if result.final {
			done[entries[i]] = result.err
		}
	}
	maps.DeleteFunc(done, func(e entry, _ error) bool { return e.version == "" })
	f.done, f.refused, f.known = done, refused, validators{}
	if whole {
		f.known = index.validators
	}
	return nil
}

// deliver passes alerts to take. If that fails, it passes the Cancels among them again.
func deliver(take func([]capxml.Alert) error, alerts []capxml.Alert) error {
	err := take(alerts)
	if err != nil {
		// A Cancel needs no room in the store, and frees some. The first error is the one to report.
		_ = take(slices.DeleteFunc(alerts, func(a capxml.Alert) bool { return a.Type != capxml.TypeCancel }))
	}
	return err
}

// fetched is the result of fetching one entry. It is final if fetching again would give the same result.
type fetched struct {
	alerts []capxml.Alert
	size   int
	err    error
	final  bool
}

// fetchAll fetches the entries. It calls pass with their alerts at the end, and also earlier whenever a stalled request would delay them.
func (f *Feed) fetchAll(ctx context.Context, base *url.URL, entries []entry, pass func([]capxml.Alert)) []fetched {
	ctx, cancel := context.WithTimeout(ctx, pollTimeout)
	defer cancel()
	results := make([]fetched, len(entries))
	finished := make(chan int, len(entries)) // The buffer lets the fetches end even if pass panics.
	underWay := map[int]time.Time{}          // when each request started
	var arrived []int
	passArrived := func() {
		var alerts []capxml.Alert
		for _, i := range slices.Sorted(slices.Values(arrived)) {
			alerts = append(alerts, results[i].alerts...)
		}
		pass(alerts)
		arrived = nil
	}
	stalled := func() (n int) {
		for _, since := range underWay {
			if time.Since(since) > stall {
				n++
			}
		}
		return n
	}
	next, size := 0, 0
	checkStalls := time.Tick(stall / 4)
	for {
		for ; next < len(entries) && len(underWay)-stalled() < fetchers; next++ {
			i := next
			results[i].err, results[i].final = f.done[entries[i]]
			if !results[i].final && size < maxPollBytes {
				underWay[i] = time.Now()
				task.Go(ctx, func() {
					defer func() { finished <- i }() // The poll must end after a panic too.
					results[i] = f.fetch(ctx, base, entries[i].link)
				})
			}
		}
		if len(underWay) == 0 {
			passArrived()
			return results
		}
		select {
		case i := <-finished:
			delete(underWay, i)
			arrived = append(arrived, i)
			size += results[i].size
		case <-checkStalls:
			if stalled() > 0 {
				passArrived()
			}
		}
	}
}

func (f *Feed) fetch(ctx context.Context, base *url.URL, link string) fetched {
	u, err := base.Parse(link)
	if err != nil {
		return fetched{err: errors.New("not a URL"), final: true}
	}
	message, err := f.get(ctx, u, validators{})
	if err != nil {
		return fetched{err: err, final: errors.Is(err, errTooBig) || errors.Is(err, errOtherHost)}
	}
	alerts, err := capxml.Read(message.body)
	// A body that is not CAP at all may be an error page, or a file that is still being written, so it is fetched again.
	return fetched{alerts: alerts, size: len(message.body), err: err, final: len(alerts) > 0}
}
