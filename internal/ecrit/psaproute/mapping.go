package psaproute

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/ecrit/boundary"
	"github.com/emsvc/emsvc/internal/ecrit/lost"
	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
	"github.com/emsvc/emsvc/internal/places/civicmatch"
)

const (
	// A mapping is asked for again at four fifths of its life, within these bounds.
	soonestRefresh, latestRefresh = time.Minute, 24 * time.Hour
	refusalLife                   = time.Hour
	// errorRetry is for a query that a live server failed on, or answered with what had expired.
	errorRetry = 5 * time.Minute
	maxURIs    = 4
)

type question struct {
	service string
	spot    spot
}

// term is how long something from LoST holds.
type term struct {
	Expires time.Time `json:"expires,omitzero"` // zero is never
	Due     time.Time `json:"due,omitzero"`     // when to ask again
}

func (t term) expired(now time.Time) bool { return !t.Expires.IsZero() && !now.Before(t.Expires) }

func termUntil(now, expires time.Time) term {
	switch t := (term{Expires: expires}); {
	case expires.IsZero():
		return term{Due: now.Add(latestRefresh)}
	case t.expired(now):
		return term{expires, now.Add(errorRetry)}
	}
	return term{expires, now.Add(min(max(expires.Sub(now)/5*4, soonestRefresh), latestRefresh))}
}

// answer is LoST's last word on one question: a mapping's id, a refusal, or so far neither.
type answer struct {
	Service string `json:"service"`
	Mapping string `json:"mapping,omitempty"`
	Refusal string `json:"refusal,omitempty"`
	// Warning says why the mapping only stands in for the right one.
	Warning string   `json:"warning,omitempty"`
	Invalid []string `json:"invalid,omitempty"`
	NoCache bool     `json:"-"`
	term
}

func (a answer) fresh(now time.Time) bool {
	return (a.Mapping != "" || a.Refusal != "") && !a.expired(now)
}

// mapping is shared by every answer that gave it, and never changes.
type mapping struct {
	Service  string    `json:"service"`
	Name     string    `json:"name,omitempty"`
	Number   string    `json:"number,omitempty"`
	URIs     []string  `json:"uris"`
	Source   string    `json:"source,omitempty"`
	SourceID string    `json:"source_id,omitempty"`
	Updated  time.Time `json:"updated,omitzero"`
}

func (m *mapping) id() string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", slices.Concat([]string{m.Service, m.Name, m.Number, m.Source, m.SourceID}, m.URIs)))
	return hex.EncodeToString(sum[:12])
}

// coverage is a service boundary, inside which a mapping holds without asking (RFC 5222 §5.5). It never changes.
type coverage struct {
	Mapping string      `json:"mapping"`
	Region  lost.Region `json:"region"`
	term

	key     string
	service string
	pattern civicmatch.Pattern
	part    boundary.Part
}

// newCoverage returns nil for a region that is no polygon, as a damaged file may hold.
func newCoverage(m *mapping, region lost.Region, t term) *coverage {
	c := &coverage{Mapping: m.id(), Region: region, term: t, service: m.Service, pattern: civicmatch.PatternOf(region.Address)}
	for _, ring := range region.Polygon {
		if len(ring) < 4 {
			return nil
		}
	}
	if len(region.Polygon) > 0 {
		c.part = boundary.NewPart(region.Polygon)
	}
	c.key = region.Key()
	return c
}

// covering returns a test of whether a boundary holds the question's spot, for its service.
func covering(q question) func(*coverage) bool {
	if q.spot.isPoint() {
		point := pointOf(q.spot.position())
		return func(c *coverage) bool {
			return c.service == q.service && len(c.part.Polygon) > 0 && c.part.Contains(point)
		}
	}
	address := civicmatch.PatternOf(q.spot.Address)
	return func(c *coverage) bool { return c.service == q.service && c.pattern.Matches(address) }
}

// lesson is what one reply teaches.
type lesson struct {
	answer  answer
	mapping *mapping
	covers  []*coverage
}

func refused(now time.Time, q question, refusal *lost.Error) lesson {
	a := answer{Service: q.service, Refusal: refusal.Error(), term: termUntil(now, now.Add(refusalLife))}
	if refusal.Kind == lost.LocationInvalid && !q.spot.isPoint() {
		a.Invalid = []string{"address"}
	}
	return lesson{answer: a}
}

// learn takes the first mapping that SIP can reach.
func learn(now time.Time, q question, reply lost.Answer) lesson {
	for _, given := range reply.Mappings {
		uris := sipURIs(given.URIs)
		if len(uris) == 0 {
			continue
		}
		service, _ := serviceurn.Parse(given.Service)
		m := &mapping{cmp.Or(service, q.service), given.Name, given.Number, uris, given.Source, given.SourceID, given.Updated}
		l := lesson{mapping: m, answer: answer{Service: q.service, Mapping: m.id(), Invalid: reply.Invalid, NoCache: given.NoCache, term: termUntil(now, given.Expires)}}
		if given.NoCache {
			l.answer.term = termUntil(now, now)
		}
		if slices.Contains(reply.Warnings, lost.DefaultMappingReturned) {
			l.answer.Warning = lost.DefaultMappingReturned
		} else if m.Service != q.service {
			l.answer.Warning = lost.ServiceSubstitution
		}
		// A stand-in's boundary says nothing of where the right service is missing.
		if l.answer.Warning == "" && !given.NoCache {
			for _, region := range given.Regions {
				if c := newCoverage(m, region, l.answer.term); c != nil {
					l.covers = append(l.covers, c)
				}
			}
		}
		return l
	}
	l := refused(now, q, &lost.Error{Kind: lost.NotFound, Message: "the mapping has no SIP URI"})
	l.answer.Invalid = reply.Invalid
	return l
}

// sipURIs puts sips first, since the server's order means nothing (RFC 5222 §5.8).
func sipURIs(all []string) []string {
	var secure, plain []string
	for _, uri := range all {
		switch scheme, rest, _ := strings.Cut(uri, ":"); {
		case !boundary.IsSIP(uri):
		case strings.EqualFold(scheme, "sips"):
			secure = append(secure, "sips:"+rest)
		default:
			plain = append(plain, "sip:"+rest)
		}
	}
	uris := slices.Concat(secure, plain)
	return uris[:min(len(uris), maxURIs)]
}
