package sipphone

import (
	"encoding/json"
	"net/netip"
	"strings"

	"github.com/emsvc/emsvc/internal/gateway"
	"github.com/emsvc/emsvc/internal/sys/dscp"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/internal/voip/rtpbridge"
	"github.com/emsvc/emsvc/internal/voip/sipmedia"
	"github.com/emsvc/emsvc/sip"
)

// media is the RTP of one call with a phone. It is a [gateway.Media] and a [sip.Media].
// It uses the same bridge as the PONA does, with the phone where the PONA has the PSAP.
type media struct {
	call   *gateway.Call
	bridge sipmedia.Bridge
	policy mediaPolicy
}

func (f *Front) openMedia(call *gateway.Call, peer netip.Addr, withText bool) (*media, error) {
	codecs := []codec.Codec{codec.MuLaw.Codec(), codec.ALaw.Codec()}
	if withText {
		codecs = append(codecs, codec.Text)
	}
	bridge, err := sipmedia.New(rtpbridge.Config{Listen: f.mediaAddress, DSCP: dscp.Voice, Codecs: codecs, Terminal: fromPhone{call}, Log: f.log})
	if err != nil {
		return nil, err
	}
	policy := mediaPolicy{caller: call.Caller(), peer: peer.WithZone(""), pbxs: f.gateway.PBXs()}
	return &media{call: call, bridge: bridge, policy: policy}, nil
}

func (m *media) Play(packet []byte)    { m.bridge.Up(codec.AudioStream, packet) }
func (m *media) Press(keys string)     { m.bridge.Press(keys) }
func (m *media) HasText() bool         { return m.bridge.HasText() }
func (m *media) Type(text string) bool { return m.bridge.Type(text) }
func (m *media) Close()                { m.bridge.Close() }

// NewLeg offers SRTP to a phone that offered it. A callback requires it, unless the phone's call was never answered.
func (m *media) NewLeg(options sip.LegOptions) sip.Leg {
	caller := m.call.Caller()
	options.OfferSRTP = caller.SRTP
	options.RequireSRTP = caller.SRTP && (caller.TextOnly || m.call.WasAnswered())
	if caller.Address.IsValid() {
		options.Sources = append(options.Sources, hostPrefix(caller.Address))
	}
	return restrictedLeg{m.bridge.NewLeg(options), m}
}

func (m *media) ResumeLeg(saved json.RawMessage, local netip.Addr) (sip.Leg, error) {
	return m.bridge.ResumeLeg(saved, local)
}

// fromPhone passes what the phone sends to the call. It is a [rtpbridge.Terminal] and a [sip.Observer].
type fromPhone struct{ call *gateway.Call }

func (p fromPhone) Media(_ uint8, packet []byte) { p.call.SendPacket(packet) }
func (p fromPhone) Text(text string)             { p.call.Type(text) }
func (p fromPhone) Message(text string)          { p.call.Send(text) }
func (p fromPhone) Key(digit byte)               { p.call.Press(string(digit)) }
func (fromPhone) Progress(sip.Progress)          {}
func (fromPhone) Changed()                       {}
func (fromPhone) WantKeyFrame()                  {}
func (fromPhone) Stray()                         {}

// restrictedLeg applies the media policy to each SDP that the phone sends.
type restrictedLeg struct {
	sip.Leg
	media *media
}

func (l restrictedLeg) Accept(answer []byte) error          { return l.Leg.Accept(l.restrict(answer)) }
func (l restrictedLeg) Answer(offer []byte) ([]byte, error) { return l.Leg.Answer(l.restrict(offer)) }

func (l restrictedLeg) restrict(sdp []byte) []byte {
	return l.media.policy.restrict(sdp, l.media.call.IsTest())
}

// mediaPolicy says which addresses a call's media may be sent to.
type mediaPolicy struct {
	caller gateway.Caller
	peer   netip.Addr
	pbxs   []netip.Prefix
}

// restrict lets a PBX direct a real call's media anywhere. A phone's media goes only to the phone.
// A test's media goes only to the peer, or to a listed PBX and its phone, since the echo would otherwise carry any data to any address.
func (p mediaPolicy) restrict(sdp []byte, isTest bool) []byte {
	if p.caller.Route != gateway.Direct && !isTest {
		return sdp
	}
	allowed := []netip.Prefix{hostPrefix(p.peer)}
	if p.caller.Route == gateway.ViaPBX {
		allowed = append(allowed, hostPrefix(p.caller.Address))
		allowed = append(allowed, p.pbxs...)
	}
	return restrictAddresses(sdp, allowed)
}

// restrictAddresses replaces each connection address that is not allowed with a name that cannot be resolved.
// The bridge then sends to where the peer's media comes from, as it does through a NAT.
func restrictAddresses(sdp []byte, allowed []netip.Prefix) (restricted []byte) {
	for line := range strings.Lines(string(sdp)) {
		if value, isConnection := strings.CutPrefix(strings.TrimSpace(line), "c="); isConnection {
			var named netip.Addr
			if fields := strings.Fields(value); len(fields) == 3 {
				named, _ = netip.ParseAddr(fields[2])
			}
			if !gateway.Within(allowed, named) && !named.IsUnspecified() {
				line = "c=IN IP4 phone.invalid\r\n"
			}
		}
		restricted = append(restricted, line...)
	}
	return restricted
}

func hostPrefix(address netip.Addr) netip.Prefix { return netip.PrefixFrom(address, address.BitLen()) }
