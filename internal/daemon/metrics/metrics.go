// Package metrics writes the Prometheus text format. It also has a minimal HTTP server for the relay, which is too
// small to link net/http.
package metrics

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// ContentType is the media type of a [Page].
const ContentType = "text/plain; version=0.0.4; charset=utf-8"

const prefix = "emsvc_"

// Page is one scrape. The samples of a metric must be added one after another.
type Page struct {
	text bytes.Buffer
	last string
}

// Label distinguishes the samples of one metric.
type Label struct{ Name, Value string }

var escaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func (p *Page) describe(name, kind, help string) {
	if name != p.last {
		p.last = name
		fmt.Fprintf(&p.text, "# HELP %s%s %s\n# TYPE %[1]s%[2]s %[4]s\n", prefix, name, help, kind)
	}
}

func (p *Page) sample(name string, value float64, labels ...Label) {
	var pairs []string
	for _, l := range labels {
		pairs = append(pairs, l.Name+`="`+escaper.Replace(strings.ToValidUTF8(l.Value, "\uFFFD"))+`"`)
	}
	if pairs != nil {
		name += "{" + strings.Join(pairs, ",") + "}"
	}
	fmt.Fprintf(&p.text, "%s%s %s\n", prefix, name, number(value))
}

func number(value float64) string { return strconv.FormatFloat(value, 'f', -1, 64) }

// Gauge adds a value that goes up and down.
func (p *Page) Gauge(name, help string, value float64, labels ...Label) {
	p.describe(name, "gauge", help)
	p.sample(name, value, labels...)
}

// Flag adds a gauge that is 1 or 0.
func (p *Page) Flag(name, help string, is bool, labels ...Label) {
	value := 0.0
	if is {
		value = 1
	}
	p.Gauge(name, help, value, labels...)
}

// Counter adds a count, with "_total" after its name.
func (p *Page) Counter(name, help string, count uint64, labels ...Label) {
	p.describe(name+"_total", "counter", help)
	p.sample(name+"_total", float64(count), labels...)
}

// Bytes returns the page.
func (p *Page) Bytes() []byte { return p.text.Bytes() }

var bounds = [...]float64{0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 20, 60}

// Seconds is a histogram of the times that a caller waits. It is safe for concurrent use.
type Seconds struct {
	mu     sync.Mutex
	counts [len(bounds) + 1]uint64
	sum    float64
}

// Observe counts one wait.
func (h *Seconds) Observe(seconds float64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	bucket, _ := slices.BinarySearch(bounds[:], seconds)
	h.counts[bucket]++
	h.sum += seconds
}

// Histogram adds the buckets, the sum and the count of h.
func (p *Page) Histogram(name, help string, h *Seconds) {
	h.mu.Lock()
	defer h.mu.Unlock()
	p.describe(name, "histogram", help)
	var total uint64
	for i, count := range h.counts {
		bound := "+Inf"
		total += count
		if i < len(bounds) {
			bound = number(bounds[i])
		}
		p.sample(name+"_bucket", float64(total), Label{"le", bound})
	}
	p.sample(name+"_sum", h.sum)
	p.sample(name+"_count", float64(total))
}
