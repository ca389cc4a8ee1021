package station

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/wifi/anqp"
	"github.com/emsvc/emsvc/terminal"
)

var openToAll = anqp.Interworking{Reachable: true, Unauthenticated: true}

// run runs a Joiner until a condition on the mock holds.
func run(t *testing.T, m *mock, r Radio, progress func() (terminal.Progress, string), until func() bool) {
	t.Helper()
	const shortTimeout = 5 * time.Millisecond
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	j := Joiner{
		Radios: []Radio{r}, Table: anqp.DefaultTableID, Timeouts: Timeouts{shortTimeout, shortTimeout, shortTimeout, time.Millisecond}, Log: slog.New(slog.DiscardHandler),
		Progress: func() (terminal.Progress, string) {
			m.mu.Lock()
			if until() {
				cancel()
			}
			m.mu.Unlock()
			return progress()
		},
	}
	j.Run(ctx)
	m.mu.Lock()
	if !errors.Is(ctx.Err(), context.Canceled) {
		t.Fatalf("gave up, having joined %v", m.joined)
	}
	t.Cleanup(m.mu.Unlock)
}

func (m *mock) atHome() string {
	m.networks = map[int]map[string]string{0: {"ssid": hex.EncodeToString([]byte("home"))}, 1: {}, 4: {"flags": "[DISABLED]"}}
	m.current, m.on = 0, 0
	return fmt.Sprint(m.networks)
}

func (m *mock) received(part string) bool {
	return slices.ContainsFunc(m.commands, func(c string) bool { return strings.Contains(c, part) })
}

func TestTriesEachNetworkAndGoesHome(t *testing.T) {
	info, table := anqp.Info{NAI: "sos\"@example.org", Credentials: anqp.Credentials{Method: "PWD", Password: "public"}}, anqp.DefaultTableID
	var credentials string
	for _, id := range anqp.IDs(table) {
		payload, err := info.Encode(id, table)
		testenv.Check(t, err)
		credentials += fmt.Sprintf("anqp[%d]=%x\n", id, payload)
	}
	m, r := serve(t,
		accessPoint{ssid: "home", level: -20, result: terminal.NoOffer},
		accessPoint{ssid: "true", level: -40, interworking: openToAll, flags: "[WPA2-EAP-CCMP]", anqp: credentials, result: terminal.Through},
		accessPoint{ssid: "staff", level: -30, interworking: openToAll, flags: "[WPA2-EAP-CCMP]"},
		accessPoint{ssid: "locked", level: -30, interworking: openToAll, flags: "[WPA2-PSK-CCMP]"},
		accessPoint{ssid: "mute", level: -70, interworking: openToAll, flags: "[WPA2-OWE-CCMP]", result: terminal.NoPONA},
		accessPoint{ssid: "shut", level: -60, interworking: openToAll},
		accessPoint{ssid: "true", level: -50, interworking: openToAll, result: terminal.NoOffer},
		accessPoint{ssid: "faint", level: -90, interworking: openToAll, result: terminal.Through},
	)
	m.mu.Lock()
	before := m.atHome()
	m.networks[7] = map[string]string{"id_str": entryName} // from a process that was killed
	m.mu.Unlock()
	run(t, m, r, m.progress, func() bool { return m.received("bssid any") })
	if got := strings.Join(m.joined, " "); got != "true6 shut5 mute4 true1 home0" || fmt.Sprint(m.networks) != before {
		t.Errorf("joined %s, and left %v", got, m.networks)
	}
	for _, want := range []string{fmt.Sprintf("identity %x", info.NAI), "eap PWD", "key_mgmt OWE", "bssid_ignore " + bssidOf(6)} {
		if !m.received(want) {
			t.Errorf("wpa_supplicant was not told %s", want)
		}
	}
}

func TestHomeGetsItsTurnBetweenRounds(t *testing.T) {
	m, r := serve(t, accessPoint{ssid: "home", result: terminal.NoPONA}, accessPoint{ssid: "false", interworking: openToAll, result: terminal.NoOffer})
	m.mu.Lock()
	before := m.atHome()
	m.mu.Unlock()
	run(t, m, r, m.progress, func() bool { return len(m.joined) == 3 })
	if got := strings.Join(m.joined, " "); got != "false1 home0 false1 home0" || fmt.Sprint(m.networks) != before {
		t.Errorf("joined %s, and left %v", got, m.networks)
	}
}

func TestAnAccessPointThatHasFailedCanBeTriedAgain(t *testing.T) {
	m, r := serve(t, accessPoint{ssid: "SOS", result: terminal.Through})
	v := override{Radio: r, failedBSSIDs: []string{bssidOf(0), bssidOf(1)}}
	testenv.Check(t, v.associate(t.Context(), bssidOf(0), []string{fmt.Sprintf("ssid %x", "SOS")}))
	if progress, _ := m.progress(); progress != terminal.Through {
		t.Error("its BSSID is still ignored")
	}
}

func TestACallThatGetsThroughIsLeftAlone(t *testing.T) {
	for name, c := range map[string]struct {
		throughAfter, never string
	}{
		"at once":         {"", ""},
		"during the scan": {"SCAN", "NETWORK"},
	} {
		t.Run(name, func(t *testing.T) {
			m, r := serve(t, accessPoint{ssid: "SOS", interworking: openToAll})
			looks, through := 0, false
			run(t, m, r, func() (terminal.Progress, string) {
				if through {
					return terminal.Through, "eth0"
				}
				return terminal.NoLink, ""
			}, func() bool {
				looks++
				through = c.throughAfter == "" || m.received(c.throughAfter)
				return looks > 10
			})
			if m.received(c.never) {
				t.Errorf("wpa_supplicant was told %q", m.commands)
			}
		})
	}
}

func TestRadios(t *testing.T) {
	_, r := serve(t)
	dir := filepath.Dir(string(r.Socket))
	all, _ := Radios(dir, nil)
	others, _ := Radios(dir, []string{"wlan7"})
	none, err := Radios(filepath.Join(dir, "missing"), nil)
	if !slices.Equal(all, []Radio{r}) || others != nil || none != nil || err == nil {
		t.Errorf("found %v, %v and %v, %v", all, others, none, err)
	}
}

func TestMalformedOffersAreCounted(t *testing.T) {
	n, relevant := readBeacon(map[string]string{"bssid": bssidOf(1), "flags": "[ESS]", "ie": "000141" + "70080102030405060708" + "700101" + "6b05"})
	n.readANQP(map[string]string{"anqp[259]": "03393131", "anqp[265]": "0010ff", "anqp[266]": "zz"}, anqp.DefaultTableID)
	if !relevant || n.offers() || n.SSID != "A" || len(n.Alerts) != 1 || !slices.Equal(n.Numbers, []string{"911"}) || n.Malformed != 4 {
		t.Errorf("read %+v", n)
	}
}

func FuzzOffer(f *testing.F) {
	f.Add([]byte("\x00\x04S\"\nS\x6b\x01\xc5"), []byte("sos@example.org"), []byte("\x03PWD\x06public"))
	f.Fuzz(func(t *testing.T, beacon, nai, credentials []byte) {
		n, _ := readBeacon(map[string]string{"bssid": bssidOf(1), "flags": "[WPA2-EAP-CCMP][ESS]", "ie": hex.EncodeToString(beacon)})
		n.readANQP(map[string]string{"anqp[271]": hex.EncodeToString(nai), "anqp[60912]": hex.EncodeToString(credentials)}, anqp.DefaultTableID)
		settings, _ := n.settings()
		for _, setting := range settings[min(1, len(settings)):] {
			if strings.ContainsAny(setting, "\"\n\x00") {
				t.Errorf("wpa_supplicant would be told %q", setting)
			}
		}
	})
}
