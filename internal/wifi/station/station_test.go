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

var welcoming = anqp.Interworking{Reachable: true, Unauthenticated: true}

// run has a joiner work until a condition holds of the mock.
func run(t *testing.T, m *mock, r Radio, progress func() (terminal.Progress, string), until func() bool) {
	t.Helper()
	const moment = 5 * time.Millisecond
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	j := Joiner{
		Radios: []Radio{r}, Table: anqp.DefaultTableID, Patience: Patience{moment, moment, moment, time.Millisecond}, Log: slog.New(slog.DiscardHandler),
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
	if m.mu.Lock(); !errors.Is(ctx.Err(), context.Canceled) {
		t.Fatalf("gave up, having joined %v", m.joined)
	}
	t.Cleanup(m.mu.Unlock)
}

func (m *mock) atHome() string {
	m.networks = map[int]map[string]string{0: {"ssid": hex.EncodeToString([]byte("home"))}, 1: {}, 4: {"flags": "[DISABLED]"}}
	m.current, m.on = 0, 0
	return fmt.Sprint(m.networks)
}

func (m *mock) told(part string) bool {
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
		point{ssid: "home", level: -20, gives: terminal.NoOffer},
		point{ssid: "true", level: -40, says: welcoming, flags: "[WPA2-EAP-CCMP]", anqp: credentials, gives: terminal.Through},
		point{ssid: "staff", level: -30, says: welcoming, flags: "[WPA2-EAP-CCMP]"},
		point{ssid: "locked", level: -30, says: welcoming, flags: "[WPA2-PSK-CCMP]"},
		point{ssid: "mute", level: -70, says: welcoming, flags: "[WPA2-OWE-CCMP]", gives: terminal.NoPONA},
		point{ssid: "shut", level: -60, says: welcoming},
		point{ssid: "true", level: -50, says: welcoming, gives: terminal.NoOffer},
		point{ssid: "faint", level: -90, says: welcoming, gives: terminal.Through},
	)
	m.mu.Lock()
	before := m.atHome()
	m.networks[7] = map[string]string{"id_str": mark} // from a process that was killed
	m.mu.Unlock()
	run(t, m, r, m.progress, func() bool { return m.told("bssid any") })
	if got := strings.Join(m.joined, " "); got != "true6 shut5 mute4 true1 home0" || fmt.Sprint(m.networks) != before {
		t.Errorf("joined %s, and left %v", got, m.networks)
	}
	for _, want := range []string{fmt.Sprintf("identity %x", info.NAI), "eap PWD", "key_mgmt OWE", "bssid_ignore " + bssidOf(6)} {
		if !m.told(want) {
			t.Errorf("wpa_supplicant was not told %s", want)
		}
	}
}

func TestHomeGetsItsTurnBetweenRounds(t *testing.T) {
	m, r := serve(t, point{ssid: "home", gives: terminal.NoPONA}, point{ssid: "false", says: welcoming, gives: terminal.NoOffer})
	m.mu.Lock()
	before := m.atHome()
	m.mu.Unlock()
	run(t, m, r, m.progress, func() bool { return len(m.joined) == 3 })
	if got := strings.Join(m.joined, " "); got != "false1 home0 false1 home0" || fmt.Sprint(m.networks) != before {
		t.Errorf("joined %s, and left %v", got, m.networks)
	}
}

func TestAnAccessPointThatHasFailedCanBeTriedAgain(t *testing.T) {
	m, r := serve(t, point{ssid: "SOS", gives: terminal.Through})
	v := visit{Radio: r, shunned: []string{bssidOf(0), bssidOf(1)}}
	testenv.Check(t, v.enter(t.Context(), bssidOf(0), []string{fmt.Sprintf("ssid %x", "SOS")}))
	if progress, _ := m.progress(); progress != terminal.Through {
		t.Error("it is still shunned")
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
			m, r := serve(t, point{ssid: "SOS", says: welcoming})
			looks, through := 0, false
			run(t, m, r, func() (terminal.Progress, string) {
				if through {
					return terminal.Through, "eth0"
				}
				return terminal.NoLink, ""
			}, func() bool {
				looks++
				through = c.throughAfter == "" || m.told(c.throughAfter)
				return looks > 10
			})
			if m.told(c.never) {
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
