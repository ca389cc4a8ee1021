package lldp

import (
	"errors"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
)

func captured(t *testing.T, name string) (neighbours []Neighbour) {
	file, err := os.Open(testenv.Corpus(t, name))
	testenv.Check(t, err)
	defer file.Close()
	capture, err := pcapgo.NewReader(file)
	testenv.Check(t, err)
	for {
		frame, _, err := capture.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return neighbours
		}
		testenv.Check(t, err)
		if n, err := Decode(frame); !errors.Is(err, errForeign) && !slices.Contains(neighbours, n) {
			testenv.Check(t, err)
			neighbours = append(neighbours, n)
		}
	}
}

func TestRealSwitches(t *testing.T) {
	const ttl = 2 * time.Minute
	berlin := location.Location{Civic: location.Civic{Country: "DE", City: "Berlin", Street: "Karl-Liebknecht-Strase", Building: "42"}}
	for name, want := range map[string][]Neighbour{
		"sites/sg200.pcap":        {{ID: ID{"00:35:35:35:35:35", "g1"}, TTL: ttl, MED: true, Location: berlin}},
		"sites/LLDP_and_CDP.pcap": {{ID: ID{"00:19:2f:a7:b2:8d", "Uplink to S1"}, TTL: ttl}, {ID: ID{"00:18:ba:98:68:8f", "Fa0/13"}, TTL: ttl}},
	} {
		if diff := cmp.Diff(want, captured(t, name)); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}

// frame has no end mark, which the standard no longer requires.
func frame(chassis, port string, organizational ...string) []byte {
	b := slices.Concat(nearestBridge[:], []byte{2, 0, 0, 0, 0, 1, 0x88, 0xCC})
	b = appendTLV(appendTLV(appendTLV(b, tlvChassis, []byte(chassis)...), tlvPort, []byte(port)...), tlvTTL, 0, 120)
	for _, value := range organizational {
		b = appendTLV(b, tlvOrganization, []byte(value)...)
	}
	return b
}

func TestIDsAreAsOperatorsWriteThem(t *testing.T) {
	for want, wire := range map[ID][2]string{
		{"192.0.2.1", "02:00:00:00:00:0a"}:  {"\x05\x01\xc0\x00\x02\x01", "\x03\x02\x00\x00\x00\x00\x0a"},
		{"core-1", "2001:db8::1"}:           {"\x07core-1\x00", "\x04\x02\x20\x01\x0d\xb8" + strings.Repeat("\x00", 11) + "\x01"},
		{"02:00:00:00:00:0a", "Gi1/0/1"}:    {"\x07\x02\x00\x00\x00\x00\x0a", "\x05Gi1/0/1"},
		{"00-11-22-33-44-55", "1b5b324a0a"}: {"\x0400-11-22-33-44-55", "\x07\x1b[2J\n"},
	} {
		if got, err := Decode(frame(wire[0], wire[1])); err != nil || got.ID != want {
			t.Errorf("got %v, %v, want %v", got.ID, err, want)
		}
	}
}

const (
	room     = medLocation + "\x02\x0b\x02US\x1b\x013\x1c\x03301"
	floorLCI = medLocation + "\x01\x48\x4D\xCB\x98\x63\x47\x65\xED\x42\xC4\x24\x40\x00\x0F\x00\x01"
)

func TestLocations(t *testing.T) {
	for name, c := range map[string]struct {
		tlvs    []string
		want    string
		invalid bool
	}{
		"coordinates on a floor":   {[]string{floorLCI}, "floor 15 (38.897647, -77.0366)", false},
		"the address's floor wins": {[]string{room, floorLCI, medLocation + "\x035551234567"}, "floor 3, room 301, US (38.897647, -77.0366)", false},
		"the switch's own room":    {[]string{strings.Replace(room, "\x02US", "\x01US", 1)}, "US", false},
		"address cut short":        {[]string{room[:len(room)-1], floorLCI}, "floor 15 (38.897647, -77.0366)", true},
		"coordinates cut short":    {[]string{room, floorLCI[:12]}, "floor 3, room 301, US", true},
	} {
		if got, err := Decode(frame("\x07a", "\x07b", c.tlvs...)); err != nil || got.Location.String() != c.want || (got.Problem != "") != c.invalid {
			t.Errorf("%s: got %v, %q, %v", name, got.Location, got.Problem, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	good := frame("\x07a", "\x07b", room)
	for name, bad := range map[string][]byte{
		"to a forwarded address": slices.Concat(good[:5], []byte{0}, good[6:]),
		"cut short":              good[:len(good)-1],
		"no TTL":                 good[:headerSize+8],
		"an empty id":            frame("\x07", "\x07b"),
		"a second chassis":       appendTLV(slices.Clone(good), tlvChassis, 7, 'c'),
	} {
		if _, err := Decode(bad); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestAskerStartsFastAndLeavesOnceIfUnanswered(t *testing.T) {
	for answered, want := range map[bool]string{true: "0 1 2 3 33 63", false: "0 1:leaves 3 4 34 64"} {
		a, start := Asker{Source: chain.MAC{2, 0, 0, 0, 0, 1}, Name: "test"}, time.Unix(1e9, 0)
		var sent []string
		for second := range 65 {
			if frame := a.Due(start.Add(time.Duration(second)*time.Second), answered); frame != nil {
				n, err := Decode(frame)
				testenv.Check(t, err)
				event := strconv.Itoa(second)
				if n.TTL == 0 && !n.MED {
					event += ":leaves"
				}
				sent = append(sent, event)
			}
		}
		if got := strings.Join(sent, " "); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(frame("\x04abcdef", "\x05g1", room, floorLCI, medCapabilities+"\x00\x2f\x04"))
	f.Add(frame("\x05\x01abcd", "\x07\xff", medLocation+"\x02\x02\x02U"))
	f.Fuzz(func(t *testing.T, b []byte) {
		n, err := Decode(b)
		if err != nil {
			return
		}
		_, err = n.Location.AppendBinary(nil)
		testenv.Check(t, err)
		if text := n.Chassis + n.Port + n.Problem; n.Chassis == "" || n.Port == "" || !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl) {
			t.Errorf("%+v", n)
		}
	})
}
