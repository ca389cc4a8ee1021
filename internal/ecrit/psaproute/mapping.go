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
	// A mapping is refreshed after four fifths of its lifetime, within these bounds.
	soonestRefresh, latestRefresh = time.Minute, 24 * time.Hour
	// refusalLifetime is how long a refusal such as notFound is cached.
	refusalLifetime = time.Hour
	// errorRetry is the wait before a query is repeated, if the server reported an error or gave an expired mapping.
	errorRetry = 5 * time.Minute
	maxURIs    = 4
)

// query asks which PSAP provides a service at a location.
type query struct {
	service     string
	locationKey locationKey
}

// validity says how long a LoST answer may be used, and when to refresh it.
type validity struct {
	Expires time.Time `json:"expires,omitzero"` // The zero time means never.
	Due     time.Time `json:"due,omitzero"`     // This is when to query again.
}

func (t validity) expired(now time.Time) bool { return !t.Expires.IsZero() && !now.Before(t.Expires) }

func validUntil(now, expires time.Time) validity {
	switch t := (validity{Expires: expires}); {
	case expires.IsZero():
		return validity{Due: now.Add(latestRefresh)}
	case t.expired(now):
		return validity{expires, now.Add(errorRetry)}
	}
	return validity{expires, now.Add(min(max(expires.Sub(now)/5*4, soonestRefresh), latestRefresh))}
}

// answer is the latest result of one query. It has a mapping's ID or a refusal, or neither if no server has answered yet.
type answer struct {
	Service string `json:"service"`
	Mapping string `json:"mapping,omitempty"`
	Refusal string `json:"refusal,omitempty"`
	// Warning is the LoST warning that marks the mapping as a default or as a substitute.
	Warning string   `json:"warning,omitempty"`
	Invalid []string `json:"invalid,omitempty"`
	NoCache bool     `json:"-"`
	validity
}

func (a answer) fresh(now time.Time) bool {
	return (a.Mapping != "" || a.Refusal != "") && !a.expired(now)
}

// mapping is a LoST mapping. All answers with the same mapping share one value, which never changes.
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

// serviceBoundary is a region in which a mapping applies without a further query (RFC 5222 §5.5). It never changes.
type serviceBoundary struct {
	Mapping string      `json:"mapping"`
	Region  lost.Region `json:"region"`
	validity

	key     string
	service string
	pattern civicmatch.Pattern
	part    boundary.Part
}

// newServiceBoundary returns nil if a ring of the region has too few points, as can happen in a damaged cache file.
func newServiceBoundary(m *mapping, region lost.Region, t validity) *serviceBoundary {
	c := &serviceBoundary{Mapping: m.id(), Region: region, validity: t, service: m.Service, pattern: civicmatch.PatternOf(region.Address)}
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

// covering returns a test of whether a service boundary is for the query's service and contains the query's location.
func covering(q query) func(*serviceBoundary) bool {
	if q.locationKey.isPoint() {
		point := pointOf(q.locationKey.position())
		return func(c *serviceBoundary) bool {
			return c.service == q.service && len(c.part.Polygon) > 0 && c.part.Contains(point)
		}
	}
	address := civicmatch.PatternOf(q.locationKey.Address)
	return func(c *serviceBoundary) bool { return c.service == q.service && c.pattern.Matches(address) }
}

// mappingUpdate is what one LoST reply adds to the cache.
type mappingUpdate struct {
	answer     answer
	mapping    *mapping
	boundaries []*serviceBoundary
}

func updateFromRefusal(now time.Time, q query, refusal *lost.Error) mappingUpdate {
	a := answer{Service: q.service, Refusal: refusal.Error(), validity: validUntil(now, now.Add(refusalLifetime))}
	if refusal.Kind == lost.LocationInvalid && !q.locationKey.isPoint() {
		a.Invalid = []string{"address"}
	}
	return mappingUpdate{answer: a}
}

// updateFromReply uses the first mapping in the reply that has a SIP URI.
func updateFromReply(now time.Time, q query, reply lost.Answer) mappingUpdate {
	for _, given := range reply.Mappings {
		uris := sipURIs(given.URIs)
		if len(uris) == 0 {
			continue
		}
		service, _ := serviceurn.Parse(given.Service)
		m := &mapping{cmp.Or(service, q.service), given.Name, given.Number, uris, given.Source, given.SourceID, given.Updated}
		update := mappingUpdate{mapping: m, answer: answer{Service: q.service, Mapping: m.id(), Invalid: reply.Invalid, NoCache: given.NoCache, validity: validUntil(now, given.Expires)}}
		if given.NoCache {
			update.answer.validity = validUntil(now, now)
		}
		if slices.Contains(reply.Warnings, lost.DefaultMappingReturned) {
			update.answer.Warning = lost.DefaultMappingReturned
		} else if m.Service != q.service {
			update.answer.Warning = lost.ServiceSubstitution
		}
		// The boundary of a default or a substitute does not show where the requested service is missing, so it is not cached.
		if update.answer.Warning == "" && !given.NoCache {
			for _, region := range given.Regions {
				if c := newServiceBoundary(m, region, update.answer.validity); c != nil {
					update.boundaries = append(update.boundaries, c)
				}
			}
		}
		return update
	}
	update := updateFromRefusal(now, q, &lost.Error{Kind: lost.NotFound, Message: "the mapping has no SIP URI"})
	update.answer.Invalid = reply.Invalid
	return update
}

// sipURIs returns the SIP URIs of a mapping. It puts sips first, since the server's order means nothing (RFC 5222 §5.8).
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
