package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
)

func awaitKey(relay *lab.Daemon, number uint8) {
	relay.Await("is verified with its new key", func(s node.Status) bool { return s.Verified && s.KeyNumber == number })
}

func TestKeysRotateWithoutLosingACallOrACallback(t *testing.T) {
	play(t, func(s *lab.Site) {
		l := newLine(s, "")
		earlier, first := connect(s, l.caller.Host, l.psap)
		hangUp(earlier, first)
		earlier.Stop()
		phone, call := connect(s, l.caller.Host, l.psap)
		oldKey, err := os.ReadFile(l.lower.Host.File("relay.key"))
		lab.Must(err)
		oldSiteKey := l.caller.RawTerminal().Offer.SiteKey

		expectNoLoss(s.Meter(l.caller, l.Daemon), "a rotation", func() {
			expectText("the result", l.Command("rotate").Succeed(), "key 2")
			l.Command("rotate", "--site-key").Succeed()
			l.lower.Reload(l.Enroll(l.lower.Host) + room("301", ""))
			l.upper.Reload(l.Enroll(l.upper.Host) + `ports = ["*"]`)
			awaitKey(l.upper, 2)
			awaitKey(l.lower, 2)
		})
		hangUp(phone, call)
		phone.Stop()
		s.Await("the new site key is offered", func() bool { return l.caller.RawTerminal().Offer.SiteKey != oldSiteKey })

		// This connection's chain and encryption keys date from before the rotations.
		listener := l.caller.Host.SOS("listen", "--auto-answer")
		s.ExpectCallback(listener, l.psap, first.Contact())
		listener.Stop()
		expectChain(roundTrip(s, l.caller.Host, l.psap), "VVV")
		pinned, call := connect(s, l.caller.Host, l.psap, "--site-key", fmt.Sprintf("%x", oldSiteKey.Key))
		hangUp(pinned, call)
		pinned.Stop()

		l.lower.Host.Write("relay.key", string(oldKey))
		l.lower.Reload(lab.KeyFile + room("301", ""))
		l.upper.AwaitCount("revoked_hello", 1)
		expectChain(roundTrip(s, l.caller.Host, l.psap), "-VV")
	})
}

func TestNoNodeAcceptsARevokedRelay(t *testing.T) {
	play(t, func(s *lab.Site) {
		l := newLine(s, "")
		trusts := func(status node.Status) bool {
			return slices.ContainsFunc(status.Neighbours, func(n node.NeighbourStatus) bool { return n.Node == l.lower.Host.Node && n.Authenticated })
		}
		lab.Expect(trusts(l.upper.Status()), "it was never trusted")
		lab.Expect(l.Command("revoke", l.Host.Node.String()).Wait() == 2, "the PONA revoked itself")
		l.Command("revoke", l.lower.Host.Node.String()).Succeed()
		call := roundTrip(s, l.caller.Host, l.psap)
		expectChain(call, "-VV")
		lab.ExpectPlace(call, "", "")
		l.upper.Await("distrusts it", func(s node.Status) bool { return !trusts(s) })
		l.lower.AwaitAlarm("revoked")

		// The upper relay remembers the revocation across a restart, even without a PONA.
		l.Stop()
		l.upper.Stop()
		l.upper.Start()
		l.upper.AwaitCount("revoked_hello", 1)

		l.Start()
		l.lower.Reload(l.Enroll(l.lower.Host) + room("301", ""))
		awaitKey(l.lower, 2)
		lab.ExpectPlace(roundTrip(s, l.caller.Host, l.psap), "3", "301")
	})
}

func TestTheSitesSecretIsReplacedAsTheManualSays(t *testing.T) {
	play(t, func(s *lab.Site) {
		l := newLine(s, "")
		l.lower.Reload(room("301", ""))
		l.upper.Reload(`ports = ["*"]`)
		old := l.caller.RawTerminal().Offer.SiteKey
		l.Stop()
		l.Command("rotate").Succeed()
		lab.Must(os.Remove(l.Host.File("state/site.key")))
		l.Start()
		s.Await("the new site key is offered", func() bool { return l.caller.RawTerminal().Offer.SiteKey != old })
		expectChain(roundTrip(s, l.caller.Host, l.psap), "--V")
		l.upper.Reload(l.Enroll(l.upper.Host) + `ports = ["*"]`)
		l.lower.Reload(l.Enroll(l.lower.Host) + room("301", ""))
		awaitKey(l.lower, 2)
		expectChain(roundTrip(s, l.caller.Host, l.psap), "VVV")
	})
}

func TestOneKeyOnTwoRelaysRaisesAnAlarm(t *testing.T) {
	play(t, func(s *lab.Site) {
		l := newLine(s, "")
		clone := s.Host("twin")
		clone.Node = l.lower.Host.Node
		s.Cable(clone, "up", l.Host, "eth2")
		copied := clone.Relay(l.Daemon, `ports = ["up"]`)
		copied.AwaitReady()
		copied.Stop()
		l.AwaitAlarm("two relays")
		s.Await("the real relay has reported again", func() bool {
			locate := l.Command("locate", "--node", clone.Node.String(), "--port", "down")
			return locate.Wait() == 0 && strings.Contains(locate.Output(), "room 301")
		})
		lab.ExpectPlace(roundTrip(s, l.caller.Host, l.psap), "3", "301")
	})
}
