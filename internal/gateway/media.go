package gateway

import (
	"context"
	"encoding/json"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/sys/dscp"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/internal/voip/rtpbridge"
	"github.com/emsvc/emsvc/sip"
	"github.com/emsvc/emsvc/terminal"
)

// textPatience is how long a phone may take over one text.
const textPatience = 8 * time.Second

// call joins a phone's media to its line's terminal. The bridge is the PONA's own, with the phone in the PSAP's place.
type call struct {
	line   *line
	bridge *rtpbridge.Bridge
	peer   netip.Addr
	test   atomic.Bool // by the PONA's word, since in some countries 933 is a real number
	typed  string      // by the call-taker, since the last line, for a phone without real-time text
}

func (l *line) newCall(peer netip.Addr, text bool) (c *call, err error) {
	codecs := []codec.Codec{codec.MuLaw.Codec(), codec.ALaw.Codec()}
	if text {
		codecs = append(codecs, codec.Text)
	}
	c = &call{line: l, peer: peer.WithZone("")}
	if c.bridge, err = rtpbridge.New(rtpbridge.Config{Listen: l.gateway.config.Listen.Addr(), DSCP: dscp.Voice, Codecs: codecs, Terminal: c}); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *call) closeMedia() {
	if c != nil {
		c.line.tell(c.typed)
		c.bridge.Close()
	}
}

func (c *call) hear(packet []byte) { c.bridge.Up(codec.AudioStream, packet) }

// pass gives the phone the call-taker's keys and words.
func (c *call) pass(e terminal.Event) {
	switch {
	case e.Kind == terminal.Digits:
		c.bridge.Press(e.Text)
	case e.Kind == terminal.Status && e.Status == connection.TextFailed.String():
		c.line.lostText()
	case e.Kind != terminal.Text:
	case e.Whole:
		c.line.tell(e.Text)
	case !c.bridge.HasText():
		var lines []string
		lines, c.typed = typeOn(c.typed, e.Text)
		for _, text := range lines {
			c.line.tell(text)
		}
	case !c.bridge.Type(e.Text):
		c.line.gateway.health.count(textFailed)
	}
}

// typeOn adds keys to an unfinished line, and returns the lines that they finish.
func typeOn(unfinished, keys string) (lines []string, _ string) {
	const longest = 1000
	for _, key := range keys {
		if key == '\b' {
			_, size := utf8.DecodeLastRuneInString(unfinished)
			unfinished = unfinished[:len(unfinished)-size]
		} else if key != '\n' {
			unfinished += string(key)
		}
		if key == '\n' || len(unfinished) >= longest {
			lines, unfinished = append(lines, unfinished), ""
		}
	}
	return lines, unfinished
}

// tell queues a text for the phone.
func (l *line) tell(text string) {
	if text == "" {
		return
	}
	select {
	case l.texts <- text:
	default:
		l.gateway.health.count(textFailed)
	}
}

func (l *line) sendTexts() {
	for {
		select {
		case <-l.ctx.Done():
			return
		case text := <-l.texts:
			if err := l.sendText(text); err != nil {
				l.gateway.health.raise(textFailed, "a phone did not take a call-taker's text: "+err.Error())
			}
		}
	}
}

// sendText tries within the call first, and then outside it, which is all that many phones take.
func (l *line) sendText(text string) error {
	ctx, cancel := context.WithTimeout(l.ctx, textPatience)
	defer cancel()
	if dialog := l.dialog.Load(); dialog != nil && dialog.Send(ctx, text) == nil {
		return nil
	}
	to, _, err := l.find(ctx)
	if err != nil {
		return err
	}
	return l.gateway.agent.Tell(ctx, to, l.asPSAP(), text)
}

// A call is the [rtpbridge.Terminal] and the [sip.Observer]: it tells the terminal what the phone sends.

func (c *call) Media(_ uint8, packet []byte) { c.line.proxy.SendPacket(packet) }
func (c *call) Text(text string)             { c.said(c.line.proxy.Type(text)) }
func (c *call) Message(text string)          { c.said(c.line.proxy.Send(text)) }
func (c *call) Key(digit byte)               { c.said(c.line.proxy.Press(string(digit))) }
func (*call) Progress(sip.Progress)          {}
func (*call) Changed()                       {}
func (*call) WantKeyFrame()                  {}
func (*call) Stray()                         {}

func (c *call) said(err error) {
	if err != nil {
		c.line.gateway.health.count(textFailed)
	}
}

// NewLeg implements [sip.Media].
func (c *call) NewLeg(options sip.LegOptions) sip.Leg {
	who := c.line.caller
	options.OfferSRTP, options.RequireSRTP = who.SRTP, who.SRTP && (who.Posted || c.line.answered.Load())
	if who.Address.IsValid() {
		options.Sources = append(options.Sources, only(who.Address))
	}
	return pinnedLeg{c.bridge.NewLeg(options), c}
}

func only(address netip.Addr) netip.Prefix { return netip.PrefixFrom(address, address.BitLen()) }

// ResumeLeg implements [sip.Media].
func (c *call) ResumeLeg(saved json.RawMessage, local netip.Addr) (sip.Leg, error) {
	return c.bridge.ResumeLeg(saved, local)
}

// pinnedLeg sends media only where its call may.
type pinnedLeg struct {
	sip.Leg
	call *call
}

func (g pinnedLeg) Accept(answer []byte) error          { return g.Leg.Accept(g.call.confine(answer)) }
func (g pinnedLeg) Answer(offer []byte) ([]byte, error) { return g.Leg.Answer(g.call.confine(offer)) }

// confine lets a PBX have the media go elsewhere. A phone may not, and nobody may with a test, whose echo would
// carry anything to any address.
func (c *call) confine(sdp []byte) []byte {
	who, allowed := c.line.caller, []netip.Prefix{only(c.peer)}
	if who.Route != direct && !c.test.Load() {
		return sdp
	} else if who.Route == byPBX {
		allowed = append(append(allowed, only(who.Address)), c.line.gateway.config.PBXs...)
	}
	return pin(sdp, allowed)
}

// pin puts a name in place of any other address. The bridge then sends to where the peer's media comes from, as through a NAT.
func pin(sdp []byte, allowed []netip.Prefix) (pinned []byte) {
	for line := range strings.Lines(string(sdp)) {
		if value, is := strings.CutPrefix(strings.TrimSpace(line), "c="); is {
			var named netip.Addr
			if fields := strings.Fields(value); len(fields) == 3 {
				named, _ = netip.ParseAddr(fields[2])
			}
			if !within(allowed, named) && !named.IsUnspecified() {
				line = "c=IN IP4 phone.invalid\r\n"
			}
		}
		pinned = append(pinned, line...)
	}
	return pinned
}
