package station

import (
	"encoding/hex"
	"fmt"
	"maps"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/wifi/anqp"
	"github.com/emsvc/emsvc/internal/wifi/wpactrl"
	"github.com/emsvc/emsvc/terminal"
)

// accessPoint is an access point in range of the mock.
type accessPoint struct {
	ssid, flags  string
	level        int
	interworking anqp.Interworking
	anqp         string
	result       terminal.Progress // how far a call gets through it; NoLink if association fails
}

// mock implements the commands of wpa_supplicant that this package uses. hack/vm-tests tests against the real one.
type mock struct {
	mu           sync.Mutex
	accessPoints []accessPoint
	networks     map[int]map[string]string
	current      int // a network, or -1
	on           int // an access point, or -1
	commands     []string
	joined       []string
}

func bssidOf(accessPoint int) string { return fmt.Sprintf("02:00:00:00:00:%02x", accessPoint) }

func serve(t *testing.T, accessPoints ...accessPoint) (*mock, Radio) {
	m, path := &mock{accessPoints: accessPoints, networks: map[int]map[string]string{}, current: -1, on: -1}, filepath.Join(t.TempDir(), "lo")
	conn, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path})
	testenv.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	go func() {
		var attached *net.UnixAddr
		for buffer := make([]byte, 4096); ; {
			size, from, err := conn.ReadFromUnix(buffer)
			if err != nil {
				return
			}
			if string(buffer[:size]) == "ATTACH" {
				attached = from
			}
			reply, event := m.answer(string(buffer[:size]))
			_, _ = conn.WriteToUnix([]byte(reply), from)
			if event != "" {
				_, _ = conn.WriteToUnix([]byte("<3>"+event), attached)
			}
		}
	}()
	return m, Radio{"lo", wpactrl.Socket(path)}
}

func (m *mock) progress() (terminal.Progress, string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.on < 0 {
		return terminal.NoLink, ""
	}
	return m.accessPoints[m.on].result, "lo"
}

func (m *mock) associate(id int) {
	m.current, m.on = id, -1
	for i, p := range m.accessPoints {
		n := m.networks[id]
		if strings.Contains(n["bssid_ignore"], bssidOf(i)) {
			continue
		}
		if n["ssid"] == hex.EncodeToString([]byte(p.ssid)) && (n["bssid"] == "" || n["bssid"] == bssidOf(i)) {
			m.joined = append(m.joined, fmt.Sprint(p.ssid, i))
			if p.result != terminal.NoLink {
				m.on = i
			}
		}
	}
}

func (m *mock) answer(command string) (reply, event string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.commands = append(m.commands, command)
	words := append(strings.SplitN(command, " ", 4), "")
	id, _ := strconv.Atoi(strings.TrimPrefix(words[1], "LAST_ID="))
	ids := slices.Sorted(maps.Keys(m.networks))
	switch words[0] {
	case "SCAN":
		return "FAIL-BUSY", "CTRL-EVENT-SCAN-RESULTS"
	case "ANQP_GET":
		return "OK", "ANQP-QUERY-DONE addr=" + words[1] + " result=SUCCESS"
	case "BSS":
		return m.describe(words[1]), ""
	case "STATUS":
		return "wpa_state=COMPLETED\nbssid=" + bssidOf(m.on), ""
	case "LIST_NETWORKS": // one to a page
		if at := slices.IndexFunc(ids, func(n int) bool { return n > id }); at >= 0 {
			reply = fmt.Sprintf("%d\tname\tany\t%s%s", ids[at], m.networks[ids[at]]["flags"], map[int]string{m.current: "[CURRENT]"}[ids[at]])
		}
		return "network id / ssid / bssid / flags\n" + reply, ""
	case "ADD_NETWORK":
		id = slices.Max(append(ids, -1)) + 1
		m.networks[id] = map[string]string{"flags": "[DISABLED]"}
		return fmt.Sprint(id), ""
	case "SET_NETWORK":
		m.networks[id][words[2]] = words[3]
		// The real one flushes the network's keys, and leaves if they are in use.
		if id == m.current && words[2] != "bssid" && m.networks[id]["key_mgmt"] != "NONE" {
			m.associate(id)
		}
	case "GET_NETWORK":
		return m.networks[id][words[2]], ""
	case "REMOVE_NETWORK":
		delete(m.networks, id)
		if id == m.current {
			m.current, m.on = -1, -1
		}
	case "SELECT_NETWORK":
		for _, n := range m.networks {
			n["flags"] = "[DISABLED]"
		}
		m.associate(id)
		fallthrough
	case "ENABLE_NETWORK":
		delete(m.networks[id], "flags")
	case "REASSOCIATE":
		m.associate(slices.Max(ids))
	}
	return "OK", ""
}

func (m *mock) describe(which string) string {
	for i, p := range m.accessPoints {
		if which == bssidOf(i) {
			return p.anqp
		} else if which == fmt.Sprint("NEXT-", i-1) || which == "FIRST" {
			elements := p.interworking.Element().Append(anqp.Element{Body: []byte(p.ssid)}.Append(nil))
			return fmt.Sprintf("id=%d\nbssid=%s\nfreq=2412\nlevel=%d\nage=0\nie=%x\nflags=%s[ESS]\n", i, bssidOf(i), p.level, elements, p.flags)
		}
	}
	return ""
}
