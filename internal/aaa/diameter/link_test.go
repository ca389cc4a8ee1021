package diameter

import (
	"context"
	"crypto/tls"
	"net"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestEachConnectionUsesTheLatestTLSSettings(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// The protocol name stands for a certificate: it shows the peer which settings are in use.
		settings := []*tls.Config{{NextProtos: []string{"old"}}, nil, {NextProtos: []string{"renewed"}}}
		offered := make(chan string, len(settings))
		ctx, stop := context.WithTimeout(t.Context(), 5*time.Second) // long enough for three attempts
		defer stop()
		n := &Node{Config: Config{Peers: []string{"tls://agent.example:5658"}}, Note: func(Event, string) {}}
		n.TLS = func() *tls.Config {
			next := settings[0]
			settings = settings[1:]
			return next
		}
		n.Dial = func(context.Context, string, string) (net.Conn, error) {
			ours, theirs := net.Pipe()
			peer := tls.Server(theirs, &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
				offered <- hello.SupportedProtos[0]
				return nil, theirs.Close()
			}})
			go func() { _ = peer.Handshake() }() // It fails, as intended.
			return ours, nil
		}
		n.Run(ctx)
		close(offered)
		var got []string
		for name := range offered {
			got = append(got, name)
		}
		if !slices.Equal(got, []string{"old", "renewed"}) {
			t.Errorf("the peer saw %q: unreadable files must make no handshake, and renewed ones must be used", got)
		}
	})
}
