package node

import (
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestTheVerdictFollowsThePONA(t *testing.T) {
	keys, err := connection.NewKeys(sitekey.NewSecret(sitekey.Key{1}).Keys().Sealing)
	testenv.Check(t, err)
	now, pona, r := time.Now(), connection.Accept(keys), registration{conn: connection.Dial(keys)}
	expect := func(round uint32, text string, want Verdict, findings string) {
		t.Helper()
		pona.Send(connection.Message{Type: connection.Registered, CallID: round, Text: text})
		for range 3 {
			for _, f := range r.conn.Flush(now) {
				f.Chain = f.Chain.Push(chain.Hop{}, chain.Key{}, f.Connection)
				_, err := pona.Receive(now, f)
				testenv.Check(t, err)
			}
			for _, f := range pona.Flush(now) {
				r.receive(now, f)
			}
		}
		if got := strings.Join(r.findings, "|"); r.verdict() != want || got != findings {
			t.Errorf("got %s with %q, want %s with %q", r.verdict(), got, want, findings)
		}
	}
	r.report(nil)
	expect(1, "", VerdictOK, "")
	expect(1, "no street\r\n\nno \x1b[2Jfloor\n", VerdictFailed, "no street|no \uFFFD[2Jfloor")
	r.report(nil)
	expect(1, "of the old round", VerdictPending, "")
	expect(2, "", VerdictOK, "")
}
