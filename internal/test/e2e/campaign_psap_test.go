package e2e

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
)

// campaignNumber matches the phone number of a call. Each call has its own, by which the PSAP identifies it.
var campaignNumber = regexp.MustCompile(`\+1555\d{7}`)

// campaignPSAP answers every call of the campaign, and collects the results.
type campaignPSAP struct {
	ctx   context.Context
	site  *lab.PONAPair
	psap  *psap.PSAP
	began time.Time

	mu     sync.Mutex
	issued int
	calls  map[string][]*psap.Call
	times  map[string][]time.Duration
	counts map[string]int
	failed []string
}

func newCampaignPSAP(ctx context.Context, site *lab.PONAPair) *campaignPSAP {
	d := &campaignPSAP{
		ctx: ctx, site: site, psap: site.Centre.PSAP(lab.PSAPAddress), began: time.Now(),
		calls: map[string][]*psap.Call{}, times: map[string][]time.Duration{}, counts: map[string]int{},
	}
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case call := <-d.psap.Calls():
				_ = call.Answer(lab.PSAPPitch) // The call's PONA may just have died.
				number := campaignNumber.FindString(call.Invite())
				d.locked(func() { d.calls[number] = append(d.calls[number], call) })
			}
		}
	}()
	return d
}

func (d *campaignPSAP) locked(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f()
}

func (d *campaignPSAP) nextNumber() (number string, more bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.issued++
	return fmt.Sprintf("+1555%07d", d.issued), d.issued <= *campaignCalls && d.ctx.Err() == nil
}

func (d *campaignPSAP) callsFrom(number string) (calls []*psap.Call) {
	d.locked(func() { calls = slices.Clone(d.calls[number]) })
	return calls
}

func (d *campaignPSAP) count(what string) { d.locked(func() { d.counts[what]++ }) }

func (d *campaignPSAP) took(what string, since time.Time) {
	d.locked(func() { d.times[what] = append(d.times[what], time.Since(since).Round(time.Millisecond)) })
}

func (d *campaignPSAP) fail(format string, details ...any) {
	d.locked(func() { d.failed = append(d.failed, stamped(format, details...)) })
}

func (d *campaignPSAP) failures() (all []string) {
	d.locked(func() { all = slices.Clone(d.failed) })
	return all
}

func (d *campaignPSAP) report() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	text := fmt.Sprintf("%d failures in %v", len(d.failed), time.Since(d.began).Round(time.Second))
	for _, what := range []string{"calls", "callbacks"} {
		if times := slices.Sorted(slices.Values(d.times[what])); len(times) > 0 {
			n := len(times)
			text += fmt.Sprintf("\n%d %s had speech both ways: median after %v, 99%% within %v, all within %v", n, what, times[n/2], times[(n-1)*99/100], times[n-1])
		}
	}
	return fmt.Sprintf("%s\n%v", text, d.counts)
}
