package e2e

import (
	"bytes"
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

func TestRelaysPassOnTheSitesPagesOnly(t *testing.T) {
	play(t, func(s *lab.Site) {
		l := newLine(s, "")
		secret, err := sitekey.OpenSecret(l.Host.File("state/site.key"))
		lab.Must(err)
		port, _ := s.Cable(s.Host("pager"), "eth0", l.upper.Host, "side")
		awaitPort(l.upper, "side", true)
		pager, listener := port.Tap(), l.caller.Tap()
		send := func(by *sitekey.Secret) []byte {
			page := link.Page{Origin: port.Address, Counter: 1}
			page.Sign(by.Signer)
			pager.Send(ether.Frame{Destination: chain.Group(), Source: port.Address, Frame: chain.Frame{Kind: chain.Link, Payload: page.Encode()}})
			return page.Encode()
		}
		send(sitekey.NewSecret(sitekey.Key{1}))
		l.upper.AwaitCount("false_page", 1)
		genuine := send(secret)
		listener.First("the page", func(f ether.Frame) bool { return bytes.Equal(f.Payload, genuine) })
		l.upper.ExpectCount("pages_sent", 1)
		l.lower.ExpectCount("pages_sent", 1)
	})
}
