package hostapd

import (
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/wifi/anqp"
)

// fakeHostapd imitates the builds of hostapd that Debian does not ship. internal/test/e2e tests against the real one.
func fakeHostapd(t *testing.T, replies map[string]string) (c Config, changes func() []string) {
	c = Config{ControlDir: t.TempDir(), TableID: anqp.DefaultTableID}
	conn, err := net.ListenPacket("unixgram", string(c.socket("wlan0")))
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, conn.Close()) })
	made := make(chan string, 256)
	go func() {
		for buffer := make([]byte, 4096); ; {
			size, from, err := conn.ReadFrom(buffer)
			if err != nil {
				return
			}
			command := string(buffer[:size])
			reply, known := replies[command]
			if !known {
				reply, known = map[string]string{"STATUS": "state=ENABLED\n", "GET_CONFIG": "ssid=x\n", "PING": "PONG\n"}[command]
			}
			if !known {
				reply = "OK\n"
				made <- command
			}
			_, _ = conn.WriteTo([]byte(reply), from) // the updater reports what it misses
		}
	}()
	return c, func() (commands []string) {
		for len(made) > 0 {
			commands = append(commands, <-made)
		}
		return commands
	}
}

func alerting() BSS {
	return BSS{Interface: "wlan0", Reachable: true, TableID: anqp.DefaultTableID, Alerts: [][8]byte{{1, 7: 8}}, Info: anqp.Info{AlertURI: "a"}}
}

func TestNothingChangesWhereItCannotWork(t *testing.T) {
	for _, c := range []struct{ command, reply, problem string }{
		{"SET interworking 1", "FAIL\n", "without interworking"},
		{"STATUS", "state=DFS\n", ""},
	} {
		config, changes := fakeHostapd(t, map[string]string{c.command: c.reply})
		states := new(Updater).Update(t.Context(), config, []BSS{alerting()})
		if made := changes(); made != nil || (len(states) > 0) != (c.problem != "") || len(states) > 0 && !strings.Contains(states[0].Problem, c.problem) {
			t.Errorf("%s: changed %q, and reported %+v", c.reply, made, states)
		}
	}
}

func TestAlertsComeAndGoBesideTheOperatorsElements(t *testing.T) {
	c, changes := fakeHostapd(t, nil)
	var u Updater
	bss := alerting()
	isElements := func(command string) bool { return strings.Contains(command, keyElements) }
	if states := u.Update(t.Context(), c, []BSS{bss}); slices.ContainsFunc(changes(), isElements) || states[0].Problem != errNoFile.Error() {
		t.Errorf("without the operator's file: %+v", states)
	}

	c.Files = []string{filepath.Join(t.TempDir(), "hostapd.conf")}
	text := "interface=wlan1\nvendor_elements=dd0111\nbss=wlan0\nvendor_elements=dd0122\n#vendor_elements=dd0133\nbss=wlan2\nvendor_elements=dd0144\n"
	testenv.Check(t, os.WriteFile(c.Files[0], []byte(text), 0o600))
	expect := func(bss []BSS, wanted ...string) {
		t.Helper()
		u.Update(t.Context(), c, bss)
		if made := changes(); slices.ContainsFunc(wanted, func(w string) bool { return !slices.Contains(made, w) }) || wanted == nil && made != nil {
			t.Errorf("made %q, want %q", made, wanted)
		}
	}
	bss.Alerts = append(bss.Alerts, [8]byte{2})
	expect([]BSS{bss}, "SET vendor_elements dd01227008010000000000000870080200000000000000", "SET anqp_elem 269:61", "UPDATE_BEACON")
	expect([]BSS{bss})
	bss.Alerts, bss.Info.AlertURI = nil, ""
	expect([]BSS{bss}, "SET vendor_elements dd0122", "SET anqp_elem 269:", "UPDATE_BEACON")
	expect(nil, "SET esr 0", "UPDATE_BEACON")
}

func TestUESAIsSetOnlyWhereAnyStationCanJoin(t *testing.T) {
	for _, c := range []struct{ keys, password, uesa string }{
		{"OWE", "", "1"}, {"WPA-PSK SAE", "x", "0"}, {"WPA-EAP", "", "0"}, {"WPA-EAP FT-EAP", "x", "1"},
	} {
		config, changes := fakeHostapd(t, map[string]string{"GET_CONFIG": "wpa=2\nkey_mgmt=" + c.keys + " \n"})
		bss := alerting()
		bss.Info.Credentials.Password = c.password
		new(Updater).Update(t.Context(), config, []BSS{bss})
		if !slices.Contains(changes(), "SET uesa "+c.uesa) {
			t.Errorf("%+v: not so", c)
		}
	}
}

func FuzzSection(f *testing.F) {
	f.Add("interface=wlan0\r\nanqp_elem=269:00\nbss=\n=\n")
	f.Fuzz(func(t *testing.T, text string) {
		own, _ := sectionIn(text, "wlan0")
		if slices.ContainsFunc(own, func(s Setting) bool { return strings.Contains(s.String(), "\n") }) {
			t.Errorf("%q", own)
		}
	})
}
