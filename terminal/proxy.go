package terminal

import (
	"cmp"
	"log/slog"
	"runtime/debug"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

// proxyBacklog is the size of a proxy's channels. It is small, since a gateway has many proxies and reads each promptly.
const proxyBacklog = 64

// Frame is a [chain.Frame] with its Ethernet header, as a [Proxy] sends and receives it.
// Besides the embedded chain.Frame, its fields are Destination, Source, VLAN (0 for untagged) and Priority.
type Frame = ether.Frame

// PhoneIdentity is what a [Proxy] tells the PONA about its phone. Any of its fields may be zero:
//
//   - Source ([chain.MAC]) is the address that the PONA's limits count the call against.
//   - MAC ([chain.MAC]) is the phone's own address.
//   - Name (string) is the phone's number or extension, and its display name.
//   - Place (location.Civic) is the address that the phone reports for itself.
type PhoneIdentity = connection.Phone

// Proxy is a terminal that calls on behalf of a SIP phone. It is for `sos gateway`, and is no stable part of this package.
// All audio goes through [Terminal.Packets] and [Terminal.SendPacket].
//
// A gateway has many proxies in one process, so a panic inside a proxy stops only that proxy.
// The panic is logged, and the channel of [Terminal.Events] is closed. [Terminal.Close] must still be called.
type Proxy struct{ *Terminal }

// Proxied is the phone that a [Proxy] calls for, and the interfaces that its frames can take.
type Proxied struct {
	Phone   PhoneIdentity
	Address string // the phone's IP address
	Text    bool   // the phone supports real-time text
	Links   []ProxyLink
}

// ProxyLink is an interface, and the address to send from. A change of Port means that the phone has moved.
type ProxyLink struct {
	Ifindex, Port int
	Name          string
	Source        chain.MAC
}

// OpenProxy starts a terminal whose frames go to send, and come in through [Proxy.Receive]. It then needs no privileges.
// send runs under the proxy's lock, so it must neither wait nor call the proxy.
//
// If send is nil, the phone is a program on this machine, and the proxy uses the machine's links as [Open] does.
func OpenProxy(config Config, proxied Proxied, send func(ifindex int, f Frame) error) (Proxy, error) {
	if send == nil {
		t, err := open(config, true)
		if err != nil {
			return Proxy{}, err
		}
		p := Proxy{t}
		p.SpeakFor(proxied)
		return p, nil
	}
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	p := Proxy{&Terminal{
		config: config, isProxy: true, sendFrame: send, store: openStore(config.StateDir, config.Log),
		events: make(chan Event, proxyBacklog), packets: make(chan []byte, proxyBacklog),
		due: time.NewTimer(0), done: make(chan struct{}), phone: newPhone((*sitekey.Key)(config.SiteKey), nil),
	}}
	p.SpeakFor(proxied)
	p.resumeSaved()
	p.spawn(p.timerLoop)
	p.spawn(func() { p.storeLoop(nil) })
	return p, nil
}

// SpeakFor updates what the proxy knows of its phone and its links.
func (p Proxy) SpeakFor(proxied Proxied) {
	codecs := []codec.Codec{codec.MuLaw.Codec(), codec.ALaw.Codec()}
	if proxied.Text {
		codecs = append(codecs, codec.Text)
	}
	var interfaces []netInterface
	for _, l := range proxied.Links {
		interfaces = append(interfaces, netInterface{ifindex: l.Ifindex, name: l.Name, address: l.Source, linkEpoch: uint32(l.Port)})
	}
	slices.SortFunc(interfaces, func(a, b netInterface) int { return cmp.Compare(a.ifindex, b.ifindex) })
	p.act(func(now time.Time) {
		p.phone.inputs.proxied, p.phone.codecs = &proxied, codecs
		if p.links == nil {
			p.phone.relink(now, interfaces)
		}
	})
}

// Receive takes a frame that may be for the proxy.
func (p Proxy) Receive(ifindex int, f Frame) {
	p.act(func(now time.Time) { p.phone.receive(now, ifindex, f) })
}

// containProxyPanic, when deferred, stops a proxy that has panicked. The panic of any other terminal goes on to the program.
// The lock must not be held when it runs.
func (t *Terminal) containProxyPanic() {
	if !t.isProxy {
		return
	}
	if value := recover(); value != nil {
		t.config.Log.Error("a phone's terminal has crashed", "panic", value, "stack", string(debug.Stack()))
		t.stop()
	}
}
