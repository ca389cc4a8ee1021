package binding

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
)

var (
	punctuation   = strings.NewReplacer(" ", "", "-", "", ".", "", "(", "", ")", "", "/", "", "tel:", "")
	numberPattern = regexp.MustCompile(`^\+?[0-9]{3,15}$`)
)

// dialable returns a number without its punctuation, or "" if the text is no number.
func dialable(written string) string {
	if number := punctuation.Replace(written); numberPattern.MatchString(number) {
		return number
	}
	return ""
}

// SignificantDigits returns a telephone number without the prefix that depends on where it is dialled from.
// It returns "" if the text is no number.
func SignificantDigits(number string) string { return strings.TrimLeft(dialable(number), "+0") }

// NumberRequest asks for a callback number, which the standards call an ELIN.
type NumberRequest struct {
	// Pool has the numbers to choose from, as the operator wrote them.
	Pool []string
	// First is where in the pool to start among numbers that have never been assigned.
	// Each PONA uses its own, so that PONAs which cannot reach each other seldom choose the same number.
	First int
	// Caller is the same for a terminal that calls again from the same port. Such a caller keeps its number.
	Caller     string
	Connection chain.ConnectionID
	Expires    time.Time
}

// AssignNumber returns the free number of a pool that has been unused longest. If none is free, it takes the
// number that was assigned longest ago, from a call that has ended if it can, and reports that it has done so.
// The result is empty if the pool has no number.
func (s *Store) AssignNumber(now time.Time, r NumberRequest) (_ callback.Loan, reassigned bool) {
	return s.numbers.assign(now, r)
}

// NumberHolder returns the connection that a callback number leads to now.
// A trunk may leave off the country code, or add one, as long as only one number fits.
func (s *Store) NumberHolder(now time.Time, dialled string) (_ chain.ConnectionID, found bool) {
	return s.numbers.holder(now, dialled)
}

// numberPool knows who has each callback number. It has no clock, and is rebuilt from the bindings at each start.
type numberPool struct {
	mu sync.Mutex
	// leases has the latest lease of each number, expired or not, under the number's significant digits.
	leases map[string]lease
}

type lease struct {
	callback.Loan
	connection chain.ConnectionID
	expires    time.Time
	inCall     bool
}

// leaseRank orders the numbers of a pool for a request. The lowest is assigned.
type leaseRank int

const (
	callersOwn leaseRank = iota
	free
	awaitingCallback
	inCall
)

func (l lease) rank(now time.Time, caller string) leaseRank {
	switch {
	case !now.Before(l.expires):
		return free
	case l.Borrower == caller:
		return callersOwn
	case l.inCall:
		return inCall
	}
	return awaitingCallback
}

func (p *numberPool) note(b callback.Binding) {
	if b.Loan.Number == "" {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	old := p.leases[SignificantDigits(b.Loan.Number)]
	if cmp.Or(b.Loan.Since.Compare(old.Since), cmp.Compare(b.Connection, old.connection)) >= 0 {
		p.set(lease{b.Loan, b.Connection, b.Expires, b.Engaged})
	}
}

// set needs the lock.
func (p *numberPool) set(l lease) {
	if p.leases == nil {
		p.leases = map[string]lease{}
	}
	p.leases[SignificantDigits(l.Number)] = l
}

func (p *numberPool) assign(now time.Time, r NumberRequest) (_ callback.Loan, reassigned bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var candidates []lease
	for i := range r.Pool {
		number := dialable(r.Pool[(r.First+i)%len(r.Pool)])
		if digits := SignificantDigits(number); digits != "" {
			candidate := p.leases[digits]
			candidate.Number = number
			candidates = append(candidates, candidate)
		}
	}
	if candidates == nil {
		return callback.Loan{}, false
	}
	best := slices.MinFunc(candidates, func(a, b lease) int {
		return cmp.Or(cmp.Compare(a.rank(now, r.Caller), b.rank(now, r.Caller)), a.Since.Compare(b.Since))
	})
	assigned := callback.Loan{Number: best.Number, Since: now.Round(0), Borrower: r.Caller}
	if !assigned.Since.After(best.Since) { // Another PONA's clock may be ahead.
		assigned.Since = best.Since.Add(1)
	}
	p.set(lease{assigned, r.Connection, r.Expires, true})
	return assigned, best.rank(now, r.Caller) >= awaitingCallback
}

func (p *numberPool) holder(now time.Time, dialled string) (_ chain.ConnectionID, found bool) {
	const shortestPart = 7
	digits := SignificantDigits(dialled)
	p.mu.Lock()
	defer p.mu.Unlock()
	match, exact := p.leases[digits]
	if exact || len(digits) < shortestPart {
		return match.connection, now.Before(match.expires)
	}
	matches := 0
	for number, l := range p.leases {
		if len(number) >= shortestPart && (strings.HasSuffix(number, digits) || strings.HasSuffix(digits, number)) {
			match = l
			matches++
		}
	}
	return match.connection, matches == 1 && now.Before(match.expires)
}

// expire forgets who had a number. It keeps when the number was assigned, which decides the number's turn.
func (p *numberPool) expire(now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for digits, l := range p.leases {
		if !now.Before(l.expires) {
			p.leases[digits] = lease{Loan: callback.Loan{Number: l.Number, Since: l.Since}}
		}
	}
}
