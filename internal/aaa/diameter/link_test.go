package diameter

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/test/testenv"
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

func TestALinkWhoseHandlerPanicsIsDialledAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var dialled atomic.Int32
		n := &Node{Config: Config{Peers: []string{"tcp://agent.example:3868"}}, Applications: []uint32{Rx}, Note: func(Event, string) {}}
		n.Serve = func(context.Context, Message) Message { panic("a fault") }
		n.Dial = func(context.Context, string, string) (net.Conn, error) {
			ours, theirs := net.Pipe()
			go actAsPeer(theirs, dialled.Add(1) == 1)
			return tcpPipe{ours}, nil
		}
		supervisor := task.NewSupervisor(slog.New(slog.DiscardHandler))
		supervisor.Start(task.Task{Name: "Diameter", Run: task.Loop(n.Run)})
		time.Sleep(10 * time.Second)
		if dialled.Load() != 2 || len(n.Down()) != 0 || len(supervisor.Alarms()) != 1 {
			t.Errorf("after %d connections, %q are down, and the alarms are %v", dialled.Load(), n.Down(), supervisor.Alarms())
		}
		testenv.Check(t, supervisor.Stop())
	})
}

// tcpPipe is a pipe with the local address of a TCP connection.
type tcpPipe struct{ net.Conn }

func (tcpPipe) LocalAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1)} }

// actAsPeer grants every request until the connection closes. With sendRequest, it sends an Rx request after the capabilities exchange.
func actAsPeer(conn net.Conn, sendRequest bool) {
	l := &link{conn: conn}
	for {
		m, err := Read(conn)
		if err != nil {
			return
		}
		_ = l.send(accessPoint.Answer(m, diam.Success)) // A failure closes the connection.
		if sendRequest && m.Is(0, diam.CapabilitiesExchange) {
			_ = l.send(accessPoint.Request(Rx, diam.ReAuth, "session", "example", ""))
		}
	}
}
