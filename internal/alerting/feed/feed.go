// Package feed follows an Atom or RSS feed of CAP alerts.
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
	// A poll fetches new entries with this many requests at a time, and leaves to the next what is past its size or its time.
	fetchers, maxPollBytes, pollPatience = 4, 32 << 20, 30 * time.Second
	// A request that takes longer than this has stalled. It goes on, but no other waits for it.
	stall = time.Second
	// maxBackOff is short, because a warning may be waiting. A server may ask for up to maxRetryAfter.
	maxBackOff, maxRetryAfter = 5 * time.Minute, 30 * time.Minute
)

// Config says where a feed is.
type Config struct {
	URL      *url.URL
	Interval time.Duration
	// Hosts are where its links and redirects may lead, besides its own.
	Hosts []string
	TLS   *tls.Config
	// Dial opens connections. If it is nil, package net does.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

// Feed remembers what it has fetched.
type Feed struct {
	config Config
	client *http.Client
	known  validators
	// done has the entries that need not be fetched again, with the cause for those that were refused.
	done map[entry]error
	// refused is why some alert that is in the feed now was not taken.
	refused error
}

// New returns a feed that has not been fetched.
func New(c Config) *Feed {
	f := &Feed{config: c}
	f.client = &http.Client{
		Timeout: patience, CheckRedirect: f.redirect,
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, DialContext: c.Dial, TLSClientConfig: c.TLS, MaxIdleConnsPerHost: fetchers, MaxResponseHeaderBytes: 64 << 10},
	}
	return f
}

// Follow polls until the context ends. It gives take the new alerts of each poll, and report how each poll went.
// They come together, so that an alert beside its Cancel is never active, unless a request stalls.
func (f *Feed) Follow(ctx context.Context, take func([]capxml.Alert) error, report func(error)) {
	defer f.client.CloseIdleConnections()
	for failures := 0; ; {
		err := f.poll(ctx, take)
		if ctx.Err() != nil {
			return
		}
		report(cmp.Or(err, f.refused))
		if failures++; err == nil {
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

func pause(interval time.Duration, failures int, err error) time.Duration {
	answer, _ := errors.AsType[refusal](err)
	return max(interval, min(min(interval, maxBackOff)<<min(failures, 16), maxBackOff), min(answer.retryAfter, maxRetryAfter))
}

// poll fails only if the feed itself does. An entry that fails is no reason to look for the next warning less often.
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
	} else if !errors.Is(err, errNoFeed) { // or else the URL is that of an alert
		inlineErr = cmp.Or(inlineErr, err)
	}
	if rebased, err := index.url.Parse(base); err == nil {
		index.url = rebased
	}
	var untaken error
	results := f.fetchAll(ctx, index.url, entries, func(arrived []capxml.Alert) {
		if arrived, alerts = append(alerts, arrived...), nil; len(arrived) > 0 {
			untaken = cmp.Or(untaken, handOver(take, arrived))
		}
	})
	if untaken != nil {
		return untaken
	}
	done, whole, refused := map[entry]error{}, true, inlineErr
	for i, result := range results {
		if result.err != nil {
			refused = cmp.Or(refused, fmt.Errorf("%.200q: %w", entries[i].link, result.err))
		}
		if whole = whole && result.final; result.final {
			done[entries[i]] = result.err
		}
	}
	maps.DeleteFunc(done, func(e entry, _ error) bool { return e.edition == "" })
	if f.done, f.refused, f.known = done, refused, (validators{}); whole {
		f.known = index.validators
	}
	return nil
}

func handOver(take func([]capxml.Alert) error, alerts []capxml.Alert) error {
	err := take(alerts)
	if err != nil {
		// A Cancel needs no room, and makes some. The first error says what is wrong.
		_ = take(slices.DeleteFunc(alerts, func(a capxml.Alert) bool { return a.Type != capxml.TypeCancel }))
	}
	return err
}

// fetched is final if asking again would give the same.
type fetched struct {
	alerts []capxml.Alert
	size   int
	err    error
	final  bool
}

// fetchAll gives the alerts to pass at the end, and before that whenever a stalled request would hold them up.
func (f *Feed) fetchAll(ctx context.Context, base *url.URL, entries []entry, pass func([]capxml.Alert)) []fetched {
	ctx, cancel := context.WithTimeout(ctx, pollPatience)
	defer cancel()
	results, finished := make([]fetched, len(entries)), make(chan int)
	underWay := map[int]time.Time{} // since when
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
	for next, size, look := 0, 0, time.Tick(stall/4); ; {
		for ; next < len(entries) && len(underWay)-stalled() < fetchers; next++ {
			i := next
			if results[i].err, results[i].final = f.done[entries[i]]; !results[i].final && size < maxPollBytes {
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
			arrived, size = append(arrived, i), size+results[i].size
		case <-look:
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
		return fetched{err: err, final: errors.Is(err, errTooBig) || errors.Is(err, errElsewhere)}
	}
	alerts, err := capxml.Read(message.body)
	// What is not CAP at all may be a server's apology, or a file that is still being written.
	return fetched{alerts: alerts, size: len(message.body), err: err, final: len(alerts) > 0}
}
