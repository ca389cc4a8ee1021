package binding

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
)

func TestANumberLeadsToItsLatestCallerAndIsTakenOnlyInNeed(t *testing.T) {
	pools := [][]string{{"+13035550100", "+13035550101", "+13035550102"}, {"+13035550200"}}
	for seed := range uint64(200) {
		random, now, n := rand.New(rand.NewPCG(seed, 0)), time.Unix(1e9, 0), new(numberPool)
		var stored []callback.Binding
		latest := map[string]int{} // of stored, for each number
		live := func(number string) (callback.Binding, bool) {
			if at, assigned := latest[number]; assigned {
				return stored[at], now.Before(stored[at].Expires)
			}
			return callback.Binding{}, false
		}
		for step := range 200 {
			now = now.Add(time.Duration(random.IntN(10)) * time.Minute)
			switch random.IntN(5) {
			case 0, 1:
				pool, caller := pools[random.IntN(len(pools))], fmt.Sprint(random.IntN(6))
				b := callback.Binding{Connection: chain.ConnectionID(random.Uint64()), Expires: now.Add(time.Hour), Engaged: true}
				var taken bool
				b.Loan, taken = n.assign(now, NumberRequest{Pool: pool, Caller: caller, Connection: b.Connection, Expires: b.Expires})
				was, wasLive := live(b.Loan.Number)
				wrong := !slices.Contains(pool, b.Loan.Number) || taken != (wasLive && was.Loan.Borrower != caller)
				for _, number := range pool {
					other, isLive := live(number)
					wrong = wrong || isLive && other.Loan.Borrower == caller && number != b.Loan.Number ||
						taken && (!isLive || was.Engaged && !other.Engaged || was.Engaged == other.Engaged && other.Loan.Since.Before(was.Loan.Since))
				}
				if wrong {
					t.Fatalf("seed %d, step %d: assigned %+v, taken %v, from %+v", seed, step, b.Loan, taken, was)
				}
				latest[b.Loan.Number], stored = len(stored), append(stored, b)
			case 2: // a call ends
				if len(stored) > 0 {
					b := &stored[len(stored)-1-random.IntN(min(len(stored), 8))]
					b.Engaged = false
					n.note(*b)
				}
			case 3:
				n.expire(now)
			case 4: // a restart
				n = new(numberPool)
				for _, i := range random.Perm(len(stored)) {
					if now.Before(stored[i].Expires) {
						n.note(stored[i])
					}
				}
			}
			for number := range latest {
				want, isLive := live(number)
				if got, found := n.holder(now, number); found != isLive || found && got != want.Connection {
					t.Fatalf("seed %d, step %d: %s leads to %v (%v), and not to %+v", seed, step, number, got, found, want)
				}
			}
		}
	}
}

func TestHowANumberMayBeDialled(t *testing.T) {
	now, n := time.Unix(1e9, 0), new(numberPool)
	for i, number := range []string{"+1 303 555-0100", "+1 720 555-0100", "020 7946 0000", "4711", "000"} {
		n.assign(now, NumberRequest{Pool: []string{number}, Connection: chain.ConnectionID(i + 1), Expires: now.Add(time.Hour)})
	}
	for dialled, want := range map[string]chain.ConnectionID{
		"+13035550100": 1, "3035550100": 1, "0017205550100": 2, "+442079460000": 3, "4711": 4,
		"5550100": 0, "711": 0, "5554711": 0, "": 0, "anybody": 0,
	} {
		if got, found := n.holder(now, dialled); found != (want != 0) || found && got != want {
			t.Errorf("%q leads to %v (%v), and not to %v", dialled, got, found, want)
		}
	}
}
