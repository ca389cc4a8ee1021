// Package sipmedia adapts an RTP bridge to [sip.Media], for the PONA and the gateway.
// The bridge cannot implement that interface itself, because package sip imports it for [sip.Audio].
package sipmedia

import (
	"encoding/json"
	"net/netip"

	"github.com/emsvc/emsvc/internal/voip/rtpbridge"
	"github.com/emsvc/emsvc/sip"
)

// Bridge is an [rtpbridge.Bridge] that implements [sip.Media].
type Bridge struct{ *rtpbridge.Bridge }

// New opens a bridge, as [rtpbridge.New] does.
func New(config rtpbridge.Config) (Bridge, error) {
	bridge, err := rtpbridge.New(config)
	return Bridge{bridge}, err
}

// NewLeg implements [sip.Media].
func (b Bridge) NewLeg(options sip.LegOptions) sip.Leg {
	return b.Bridge.NewLeg(rtpbridge.LegOptions(options))
}

// ResumeLeg implements [sip.Media].
func (b Bridge) ResumeLeg(saved json.RawMessage, local netip.Addr) (sip.Leg, error) {
	leg, err := b.Bridge.ResumeLeg(saved, local)
	if err != nil {
		return nil, err
	}
	return leg, nil
}
