package connection

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/location"
)

var (
	pcmu   = Format{PayloadType: 0, Name: "audio/PCMU/8000"}
	office = location.Location{Civic: location.Civic{Country: "DE", City: "München", Room: "4.01"}}

	examples = []Message{
		{Type: Call, CallID: 1, Target: "sos.fire", Number: "+15555550100", Languages: []string{"de", "en-GB"},
			Position: location.LCI{1, 2, 3}, Formats: []Format{pcmu, {Stream: 1, PayloadType: 98, Name: "text/t140/1000"}}},
		{Type: Proceeding, CallID: 2, Target: "urn:service:sos", Window: 3 * time.Hour},
		{Type: End, CallID: 3},
		{Type: End, CallID: 4, Reason: Busy},
		{Type: Report, CallID: 5, Port: &Port{Number: 3, Digest: 0xDEADBEEF, Own: true, Name: "lan3", Location: office}},
		{Type: Report, CallID: 6, Port: &Port{Number: 4}},
		{Type: Registered, CallID: 7, Verified: true},
	}
)

func decoded(t *testing.T, b []byte) Message {
	t.Helper()
	m, err := decodeMessage(b)
	wantError(t, err, nil)
	return *m
}

func TestMessagesRoundTrip(t *testing.T) {
	for _, m := range examples {
		equal(t, "message", decoded(t, m.encode()), m)
	}
}

func TestBadFieldsDoNotCostTheCall(t *testing.T) {
	whole := call.encode()
	for name, b := range map[string][]byte{
		"unknown":        slices.Concat(whole[:5], []byte{200, 0, 2, 1, 2}, whole[5:]),
		"short position": slices.Concat(whole[:5], []byte{fieldPosition, 0, 1, 1}, whole[5:]),
		"short port":     slices.Concat(whole[:5], []byte{fieldPort, 0, 1, 1}, whole[5:]),
		"cut off":        slices.Concat(whole, []byte{fieldNumber, 0, 9, '+'}),
	} {
		equal(t, name, decoded(t, b), call)
	}
}

func TestLongPortNameKeepsTheLocation(t *testing.T) {
	m := Message{Type: Report, Port: &Port{Name: strings.Repeat("x", 300), Location: office}}
	equal(t, "port", decoded(t, m.encode()).Port, &Port{Name: strings.Repeat("x", 255), Location: office})
}

func TestNoKeysForADegenerateSiteKey(t *testing.T) {
	if _, err := NewKeys(sitekey.SealingKey{}); err == nil {
		t.Fatal("made keys that anybody could derive")
	}
}

func FuzzMessage(f *testing.F) {
	for _, m := range examples {
		f.Add(m.encode())
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := decodeMessage(b)
		if err != nil || len(b) > MaxMessage {
			return
		}
		again := decoded(t, m.encode())
		if m.Port != nil && again.Port != nil {
			again.Port.Location.Position = m.Port.Location.Position // which each encoding rounds
		}
		equal(t, "message", again, *m)
	})
}

func FuzzKeys(f *testing.F) {
	b, _ := Keys{SiteKeyNumber: 1, Encapsulated: sitekey.Key{2}, Secret: sitekey.Key{3}}.AppendBinary(nil)
	f.Add(b)
	f.Add(b[:64])
	f.Fuzz(func(t *testing.T, b []byte) {
		var keys Keys
		err := keys.UnmarshalBinary(b)
		equal(t, "accepted", err == nil, len(b) >= 65)
		if again, _ := keys.AppendBinary(nil); err == nil && !bytes.HasPrefix(b, again) {
			t.Fatalf("%x came back as %x", b, again)
		}
	})
}

// FuzzPayload gives both ends payloads that were not encrypted with their keys.
func FuzzPayload(f *testing.F) {
	f.Add([]byte{unknown, 0})
	f.Add(append([]byte{sealed, 1}, make([]byte, 40)...))
	f.Add(append([]byte{setUp, 1}, make([]byte, 80)...))
	f.Fuzz(func(t *testing.T, payload []byte) {
		frame := through(lobby, chain.Frame{Kind: chain.Up, Payload: payload})
		keys := Keys{Secret: sitekey.Key{1}}
		if accepted, err := AcceptKeys(frame, unsealer); err == nil {
			keys = accepted
		}
		for _, c := range []*Conn{Dial(keys), Accept(keys)} {
			if _, err := c.Receive(time.Unix(1e9, 0), frame); err == nil || !c.Heard().IsZero() {
				t.Fatal("the payload was accepted")
			}
		}
	})
}

// FuzzRecords encrypts arbitrary records with valid keys, because any sender can set up a connection.
func FuzzRecords(f *testing.F) {
	f.Add([]byte{recordSegment, 0, 0, 0, 9, segmentFirst, 1}, []byte{recordSegment, 0, 0, 0, 10, segmentLast, 0, 0, 0, 1})
	f.Add([]byte{recordAck, 1}, []byte{recordMedia})
	f.Add([]byte{recordChallenge, 1}, []byte{recordResponse, 1})
	f.Add([]byte{recordSegment}, []byte{200})
	f.Fuzz(func(t *testing.T, first, second []byte) {
		n := connected(t, 0)
		for _, plain := range [][]byte{first, second} {
			if len(plain) > 0 && len(plain) <= MaxMedia {
				n.terminal.emit(nil, plain[0], plain[1:])
				n.pona.emit(n.pona.Chain(), plain[0], plain[1:])
			}
		}
		n.settle()
		n.terminal.SendMedia(0, []byte("still here"))
		n.settle()
		equal(t, "media afterwards", slices.Contains(n.pona.media, "still here"), true)
	})
}
