package soscmd

import (
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/wifi/anqp"
	"github.com/emsvc/emsvc/internal/wifi/station"
)

func TestScanPrintsNoControlCharacters(t *testing.T) {
	n := station.Network{
		Interface: "wlan0", SSID: "S\x1b[2J\nOS", Frequency: 2412, Signal: -40, Access: station.EAP, Answered: true, Malformed: 1,
		Alerts: []string{"0102030405060708"}, Info: anqp.Info{Numbers: []string{"112\n\x1b", "911"}, AlertURI: "https://alerts.example/"},
	}
	const want = `"S\x1b[2J\nOS"  00:00:00:00:00:00  2412 MHz  -40 dBm  on wlan0
  ALERT     1 in force: 0102030405060708
  alerts at https://alerts.example/
  WARNING   the network does not advertise that emergency services are reachable
  access    only with credentials of your own
  numbers   112 , 911
  ignored   malformed elements: 1
`
	var got strings.Builder
	if err := (scanned{[]station.Network{n}}).Print(&got); err != nil || got.String() != want {
		t.Errorf("printed\n%s%v", &got, err)
	}
}
