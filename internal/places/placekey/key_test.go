package placekey

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

func TestSpellings(t *testing.T) {
	seen := map[string]string{}
	for _, same := range [][]string{
		{"bssid 0b:23:cd:16:aa:0c", "bssid 0B-23-CD-16-AA-0C", "bssid 0b23.cd16.aa0c", "bssid 0b23cd-16aa0c", "bssid b:23:cd:16:aa:c", "BSSID 0x0B23CD16AA0C", "bssid 0b 23 cd 16 aa 0c"},
		{"bssid 0b:23:cd:16:aa:c*", "bssid 0B-23-CD-16-AA-Cx", "bssid 0b:23:cd:16:aa:c7/44"},
		{"bssid 0b:23:cd:16:aa:*", "bssid 0B-23-CD-16-AA-**", "bssid 0b23.cd16.aa??"},
		{"bssid 0b:23:cd:16:aa:c8/45"},
		{"chassis sw1 port Gi1/0/1", "chassis SW1 port GigabitEthernet1/0/1", "chassis sw1 port G1/0/1", "chassis sw1 port gig 1/0/1", "chassis sw1 port ge-1/0/1.0"},
		{"chassis sw1 port Gi1/0/1.0"},
		{"chassis sw1 port Te1/0/1", "chassis sw1 port TenGigabitEthernet1/0/1", "chassis sw1 port Ten-GigabitEthernet1/0/1"},
		{"chassis sw1 port Tw1/0/1", "chassis sw1 port TwoGigabitEthernet1/0/1"},
		{"chassis sw1 port Twe1/0/1", "chassis sw1 port TwentyFiveGigE1/0/1"},
		{"chassis sw1 port Fa0/1", "chassis sw1 port FastEthernet0/1"},
		{"chassis sw1 port Fo0/1"},
		{"chassis sw1 port 7", "chassis sw1 port Port 7"},
		{"chassis sw1 port Po7", "chassis sw1 port Port-channel7"},
		{"chassis 10:da:43:02:f9:ff port 10da4302f901", "chassis 10DA4302F9FF port 10-DA-43-02-F9-01"},
		{"chassis 10.20.30.40"},
		{"node 02:00:00:00:00:01 port eth0"},
		{"node 02:00:00:00:00:01 port Eth0"},
		{"subnet 10.0.30.0/24", "subnet 10.0.30.0", "subnet 10.0.30.9 255.255.255.0"},
		{"subnet 10.10.10.128/25", "subnet 10.10.10.128"},
		{"subnet 2001:db8:1234:4600::/64", "subnet 2001:DB8:1234:4600::"},
		{"place Main Hall", "place main  hall"},
	} {
		first, err := Parse(same[0])
		if err != nil || first.String() != same[0] || seen[first.ID] != "" {
			t.Errorf("%q reads as %q, like %q: %v", same[0], first, seen[first.ID], err)
		}
		seen[first.ID] = same[0]
		for _, other := range same[1:] {
			if key, err := Parse(other); err != nil || key.ID != first.ID {
				t.Errorf("%q is not %q: %v", other, same[0], err)
			}
		}
	}
}

func TestMistakes(t *testing.T) {
	for text, want := range map[string]string{
		"bssid 02:*":                    "matches too much",
		"bssid 02:00:*:00:00:01":        "only for the last digits",
		"terminal 1.12233E+11":          "spreadsheet",
		"node 1122334455":               "spreadsheet",
		"chassis 10-da-43-02-f9":        "not a MAC",
		"chassis 10-da-43-O2-f9-ef":     "not a MAC",
		"subnet 10.0.0.0/33":            "neither a length",
		"subnet 10.0.0.0 255.0.255.0":   "neither a length",
		"port eth0":                     "needs a node or a chassis",
		"chassis sw\x001":               "one line",
		"access-point 02:00:00:00:00:1": "not a key",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestRange(t *testing.T) {
	for _, c := range [][3]string{
		{"10.0.0.1", "10.0.1.254", "[10.0.0.0/23]"},
		{"10.0.0.4", "10.0.0.10", "[10.0.0.4/30 10.0.0.8/31 10.0.0.10/32]"},
		{"0.0.0.0", "255.255.255.255", "[0.0.0.0/0]"},
		{"10.0.0.2", "10.0.0.1", "[]"},
	} {
		if got, err := Range(netip.MustParseAddr(c[0]), netip.MustParseAddr(c[1])); fmt.Sprint(got) != c[2] || (err != nil) != (got == nil) {
			t.Errorf("%v: %v, %v", c, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"bssid 0b:23:cd:16:aa:c*", "chassis sw1 port Gi1/0/1", "subnet ::ffff:10.0.0.0/8", "node 020000000001 port a b", "place x"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if key, err := Parse(text); err == nil {
			if again, err := Parse(key.String()); err != nil || again.ID != key.ID {
				t.Errorf("%q is written as %q, which reads as %q: %v", text, key, again, err)
			}
		}
	})
}
