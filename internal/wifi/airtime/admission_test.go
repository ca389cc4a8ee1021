package airtime

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
)

// smallController has room for two voice streams, and one more that may be borrowed.
func smallController(policy Policy) *admissionController {
	return &admissionController{config: Config{WhenFull: policy, Streams: 12, Station: 6, Borrow: 6}, tables: map[int]reservationTable{}}
}

func TestPolicies(t *testing.T) {
	for _, c := range []struct {
		name   string
		policy Policy
		asks   []Precedence // by stations 0, 1 and so on
		want   string
	}{
		{"no action", Refuse, []Precedence{Routine, MLPP4, EmergencyCall}, "+0 +1 !2"},
		{"the lowest goes", Preempt, []Precedence{MLPPB, MLPPA, EmergencyCall}, "+0 +1 -0 +2"},
		{"the newest of equals goes", Preempt, []Precedence{MLPP0, MLPP0, MLPPB}, "+0 +1 -1 +2"},
		{"equals stay", Preempt, []Precedence{EmergencyCall, EmergencyCall, EmergencyCall}, "+0 +1 !2"},
		{"all the way up", Preempt, []Precedence{Routine, MLPP4, MLPP0, MLPPB, MLPPA, PrivateResponder, PublicResponder, EmergencyCall, PublicResponder},
			"+0 +1 -0 +2 -1 +3 -2 +4 -3 +5 -4 +6 -5 +7 !8"},
		{"only a precedence borrows, and only so much", Borrow, []Precedence{Routine, Routine, Routine, MLPP4, EmergencyCall}, "+0 +1 !2 +3 !4"},
	} {
		d, trace := smallController(c.policy), []string{}
		for i, p := range c.asks {
			for _, f := range d.receive(0, request(byte(i), p)) {
				trace = append(trace, fmt.Sprint(map[Code]string{Granted: "+", Declined: "!", NoBandwidth: "-"}[f.Code], f.To[5]))
			}
		}
		if got := strings.Join(trace, " "); got != c.want || (d.counts.Borrowed == 1) != (c.policy == Borrow) {
			t.Errorf("%s: %s, want %s; %+v", c.name, got, c.want, d.counts)
		}
	}
}

func TestOneStation(t *testing.T) {
	d := smallController(Preempt)
	ask := func(id byte, p Precedence, change func(*TSPEC), want Code) {
		t.Helper()
		f := request(1, p)
		f.Spec.Info[0] += id << 1
		change(&f.Spec)
		if sent := d.receive(0, f); len(sent) != 1 || sent[0].Code != want || sent[0].Token != f.Token {
			t.Errorf("sent %+v, want %d", sent, want)
		}
	}
	same := func(*TSPEC) {}
	ask(0, Routine, same, Granted)
	ask(0, Routine, same, Granted) // a repeat takes no more
	ask(1, MLPPA, same, Declined)
	ask(1, EmergencyCall, same, Granted)
	ask(2, EmergencyCall, same, Declined)
	ask(1, EmergencyCall, func(s *TSPEC) { s.MeanRate, s.NominalSize, s.Surplus = 1<<32-1, 1, 0xFFFF }, Declined)
	ask(1, EmergencyCall, func(s *TSPEC) { s.NominalSize = fixedSize }, Invalid)
	ask(1, EmergencyCall, func(s *TSPEC) { s.MinPHYRate = 0 }, Invalid)
	if got := d.tables[0].time(); got != 4*Speech().cost() {
		t.Errorf("it has %v, not two streams", got)
	}
}

func TestStreamsEnd(t *testing.T) {
	d := &admissionController{config: Defaults(), tables: map[int]reservationTable{}}
	for n := range byte(5) {
		d.receive(int(n%2), request(n, EmergencyCall))
	}
	release := request(0, Routine)
	release.Action = Delete
	d.receive(0, release)
	d.removeStation(bssid, station(1))
	d.removeStation(station(9), station(4)) // another network
	sent := d.expire(func(_, s chain.MAC) (bool, time.Duration) {
		if s == station(3) {
			return true, time.Minute
		}
		return s != station(2), time.Second
	})
	remaining := slices.Concat(d.tables[0], d.tables[1])
	if len(remaining) != 1 || remaining[0].station != station(4) || len(sent) != 1 || sent[0].To != station(3) || sent[0].Code != TimedOut {
		t.Errorf("kept %+v, sent %+v", remaining, sent)
	}
}

func TestReservationTableInvariants(t *testing.T) {
	for seed := range uint64(60) {
		random, c := rand.New(rand.NewPCG(seed, 0)), Defaults()
		c.WhenFull = []Policy{Refuse, Preempt, Borrow}[seed%3]
		most := share(c.Streams)
		if c.WhenFull == Borrow {
			most += share(c.Borrow)
		}
		var l reservationTable
		for range 200 {
			s := stream{bssid, station(byte(random.IntN(20))), Speech(), EmergencyCall + Precedence(random.IntN(11))}
			s.spec.MeanRate = 1 + random.Uint32N(400_000)
			before := slices.Clone(l)
			admitted, displaced := l.admit(s, c)
			if l.time() > most || admitted && !slices.Contains(l, s) || !admitted && !slices.Equal(l, before) {
				t.Fatalf("seed %d: %v turned %v into %v", seed, s, before, l)
			}
			for _, old := range before {
				gone := slices.Contains(displaced, old)
				if !old.is(s) && gone == slices.Contains(l, old) ||
					gone && (c.WhenFull != Preempt || old.precedence.rank() >= s.precedence.rank() || l.time()+old.time() <= most) {
					t.Fatalf("seed %d: %v wronged %v", seed, s, old)
				}
			}
			higher := before.without(func(o stream) bool { return o.is(s) || o.precedence.rank() < s.precedence.rank() })
			if !admitted && c.WhenFull == Preempt && s.time() <= share(c.Station) && higher.time()+s.time() <= most {
				t.Fatalf("seed %d: %v was refused for lower streams", seed, s)
			}
		}
	}
}

func TestClaim(t *testing.T) {
	var c Claim
	now, d := time.Unix(1000, 0), smallController(Preempt)
	if _, send := c.Change(Demand{Station: station(1), BSSID: bssid, Precedence: EmergencyCall}); send || c.Due().After(now) {
		t.Fatal("it must ask at once, and release nothing")
	}
	stale := d.receive(0, c.Ask(now))[0]
	for _, wait := range []time.Duration{fastRetryInterval, fastRetryInterval, renewInterval} {
		if c.Due() != now.Add(wait) {
			t.Errorf("unanswered, it waits %v, not %v", c.Due().Sub(now), wait)
		}
		now = c.Due()
		c.Ask(now)
	}
	if c.Hear(stale) || !c.Hear(d.receive(0, c.Ask(now))[0]) || !c.Granted() {
		t.Error("it must take the answer to its last request, and no other")
	}
	if !c.Hear(d.tables[0][0].deletion(NoBandwidth)) || c.Granted() {
		t.Error("it keeps a deleted stream")
	}
	release, send := c.Change(Demand{})
	d.receive(0, release)
	if !send || len(d.tables[0]) > 0 {
		t.Error("it does not release its stream")
	}
}
