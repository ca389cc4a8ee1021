package terminal

import (
	"cmp"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

// proxyBacklog is small, since a gateway has many proxies and reads each at once.
const proxyBacklog = 64

// Proxy is a terminal that speaks for a SIP phone. It is for `sos gateway`, and is no stable part of this package.
// All audio goes through [Terminal.Packets] and [Terminal.SendPacket].
type Proxy struct{ *Terminal }

// Proxied is the phone that a [Proxy] speaks for, and the ways that its frames can take.
type Proxied struct {
	Phone   connection.Phone
	Address string // its IP address
	Text    bool   // it has real-time text
	Links   []ProxyLink
}

// ProxyLink is an interface, and the address to send from. Another Port means that the phone has moved.
type ProxyLink struct {
	Ifindex, Port int
	Name          string
	Source        chain.MAC
}

// OpenProxy starts a terminal whose frames go to send, and come through [Proxy.Receive].
// Without send, the phone is a program on this machine, and the terminal uses the machine's links as any other does.
func OpenProxy(config Config, proxied Proxied, send func(ifindex int, f ether.Frame) error) (p Proxy, err error) {
	if send == nil {
		if p.Terminal, err = Open(config); err == nil {
			p.SpeakFor(proxied)
		}
		return p, err
	}
	p.Terminal = &Terminal{
		config: config, through: send, store: openStore(config.StateDir, config.Log), phone: phone{pinned: (*sitekey.Key)(config.SiteKey)},
		events: make(chan Event, proxyBacklog), packets: make(chan []byte, proxyBacklog), due: time.NewTimer(0), done: make(chan struct{}),
	}
	p.SpeakFor(proxied)
	p.resume()
	p.tasks.Go(p.tick)
	p.tasks.Go(func() { p.keepStore(nil) })
	return p, nil
}

// SpeakFor tells the proxy of a change.
func (p Proxy) SpeakFor(proxied Proxied) {
	codecs := []codec.Codec{codec.MuLaw.Codec(), codec.ALaw.Codec()}
	if proxied.Text {
		codecs = append(codecs, codec.Text)
	}
	var attachments []attachment
	for _, l := range proxied.Links {
		attachments = append(attachments, attachment{ifindex: l.Ifindex, name: l.Name, address: l.Source, joined: uint32(l.Port)})
	}
	slices.SortFunc(attachments, func(a, b attachment) int { return cmp.Compare(a.ifindex, b.ifindex) })
	p.act(func(now time.Time) {
		if p.phone.around.proxied, p.phone.codecs = &proxied, codecs; p.links == nil {
			p.phone.relink(now, attachments)
		}
	})
}

// Receive takes a frame that may be for the proxy.
func (p Proxy) Receive(ifindex int, f ether.Frame) {
	p.act(func(now time.Time) { p.phone.receive(now, ifindex, f) })
}
