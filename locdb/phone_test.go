package locdb

import (
	"strings"
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

func TestTheGatewaysOwnPortHasNoRoom(t *testing.T) {
	phone, room := chain.MAC{2, 0, 0, 0, 0, 1}, location.Location{Civic: location.Civic{Street: "Main", Floor: "2", Room: "214"}}
	for port, want := range map[uint16]location.Location{1: room, chain.GatewayPort: room.Address()} {
		hop := Hop{Hop: chain.Hop{Port: port, Source: phone}, own: true}
		r := Resolution{Place: room, Verified: room, Hops: []Hop{hop}}
		if last := r.leaveGateway(Phone{Source: phone}, hop); r.Place != want || r.Verified != want || last.own != (want == room) {
			t.Errorf("port %d is at %s, verified as %s", port, r.Place, r.Verified)
		}
	}
}

func TestAMACThatWasNotSeenIsCalledUnverified(t *testing.T) {
	seen, other := chain.MAC{2, 0, 0, 0, 0, 1}, chain.MAC{2, 0, 0, 0, 0, 2}
	for phone, want := range map[Phone]bool{{}: false, {Source: seen, MAC: seen}: false, {MAC: other}: true, {Source: seen, MAC: other}: true} {
		r := Resolution{Hops: []Hop{{Hop: chain.Hop{Source: seen}}}}
		r.claimOfPhone(phone)
		if strings.Contains(strings.Join(r.Notes, " "), other.String()+" is unverified") != want {
			t.Errorf("%+v gives %q", phone, r.Notes)
		}
	}
}
