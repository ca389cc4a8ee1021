// Package station finds Wi-Fi networks that offer emergency service, and joins one for a call, through wpa_supplicant.
package station

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/wifi/anqp"
	"github.com/emsvc/emsvc/internal/wifi/wpactrl"
)

const (
	scanTimeout, queryTimeout = 12 * time.Second, 3 * time.Second
	// A scan reads at most maxScanned access points, and returns the best maxNetworks.
	maxScanned, maxNetworks = 1024, 32
	// These masks select fields of the reply to the BSS command. wpa_supplicant drops a reply of more than 4096 bytes.
	beaconFields = "MASK=0xE87" // id, bssid, freq, level, age, ie, flags
	anqpFields   = "MASK=0x8000"
	alertIDSize  = 8
)

// Radio is a Wi-Fi interface that wpa_supplicant manages.
type Radio struct {
	Name   string
	Socket wpactrl.Socket
}

// Radios returns the wanted interfaces that have a control socket in dir. If wanted is empty, it returns all.
func Radios(dir string, wanted []string) (radios []Radio, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		name := entry.Name()
		// P2P devices have sockets too, and so may the radios of another network namespace.
		_, err := net.InterfaceByName(name)
		isWanted := len(wanted) == 0 || slices.Contains(wanted, name)
		if err == nil && entry.Type() == os.ModeSocket && isWanted {
			radios = append(radios, Radio{name, wpactrl.Socket(filepath.Join(dir, name))})
		}
	}
	return radios, err
}

// Access is how a station without credentials can join a network.
type Access string

// The kinds of access.
const (
	Open   Access = "open"
	OWE    Access = "owe"    // open, and encrypted
	EAP    Access = "802.1x" // only if it has public credentials
	Closed Access = "closed"
)

func accessOf(flags string) Access {
	has := func(words ...string) bool {
		return slices.ContainsFunc(words, func(word string) bool { return strings.Contains(flags, word) })
	}
	switch {
	case !has("[ESS]"):
	case !has("[WPA", "[RSN", "[WEP", "[OSEN"):
		return Open
	case has("-OWE-"):
		return OWE
	case has("-EAP"):
		return EAP
	}
	return Closed
}

// Network is what one access point advertises. None of it is verified.
type Network struct {
	Interface string    `json:"interface"`
	SSID      string    `json:"ssid"`
	BSSID     chain.MAC `json:"bssid"`
	Frequency int       `json:"frequency_mhz"`
	Signal    int       `json:"signal_dbm"`
	Access    Access    `json:"access"`

	EmergencyOnly   bool     `json:"emergency_only"`
	Reachable       bool     `json:"reachable"`
	Unauthenticated bool     `json:"unauthenticated"`
	Alerts          []string `json:"alerts,omitempty"` // their identifiers, in hex

	anqp.Info
	Answered  bool `json:"answered"`            // it answered an ANQP query
	Malformed int  `json:"malformed,omitempty"` // the number of malformed elements, which were ignored

	radio Radio
}

func (n Network) offers() bool { return n.Reachable || n.Unauthenticated || n.EmergencyOnly }

// compare sorts first the network that is most likely to carry a call soon for a station without credentials.
func compare(a, b Network) int {
	const weakSignal = -80
	criteria := func(n Network) []bool {
		return []bool{n.Access != Closed, n.Reachable, n.Unauthenticated || n.EmergencyOnly, n.Signal > weakSignal, n.Access != EAP}
	}
	theirs := criteria(b)
	for i, ours := range criteria(a) {
		if ours && !theirs[i] {
			return -1
		} else if !ours && theirs[i] {
			return 1
		}
	}
	return cmp.Compare(b.Signal, a.Signal)
}

// readBeacon parses the fields of a BSS, and reports whether it advertises emergency service or an alert.
func readBeacon(fields map[string]string) (n Network, relevant bool) {
	if n.BSSID.UnmarshalText([]byte(fields["bssid"])) != nil {
		return n, false
	}
	n.Frequency, _ = strconv.Atoi(fields["freq"]) // A bad number stays zero, for unknown.
	n.Signal, _ = strconv.Atoi(fields["level"])
	n.Access = accessOf(fields["flags"])
	raw, notHex := hex.DecodeString(fields["ie"])
	elements, broken := anqp.ParseElements(raw)
	if notHex != nil || broken != nil {
		n.Malformed++
	}
	for at, element := range elements {
		switch {
		case element.ID == 0 && at == 0:
			n.SSID = string(element.Body)
		case element.ID == anqp.AlertElement && len(element.Body) == alertIDSize:
			n.Alerts = append(n.Alerts, hex.EncodeToString(element.Body))
		case element.ID == anqp.AlertElement:
			n.Malformed++
		}
	}
	i, _ := anqp.FindInterworking(elements)
	n.EmergencyOnly, n.Reachable, n.Unauthenticated = i.Type == anqp.EmergencyOnly, i.Reachable, i.Unauthenticated
	return n, n.offers() || len(n.Alerts) > 0
}

// Scan lists the networks in range that advertise emergency service or an alert, best first. It joins none.
func Scan(ctx context.Context, radios []Radio) (networks []Network, err error) {
	for _, r := range radios {
		heard, failure := r.scan(ctx)
		networks = append(networks, heard...)
		if failure != nil {
			err = errors.Join(err, fmt.Errorf("scanning on %s: %w", r.Name, failure))
		}
	}
	slices.SortStableFunc(networks, compare)
	return networks[:min(len(networks), maxNetworks)], err
}

// scan returns the relevant networks of one radio. If the radio cannot scan now, it returns the cached results with the
// error.
func (r Radio) scan(ctx context.Context) (networks []Network, err error) {
	started := time.Now()
	failure := r.triggerScan(ctx, "")
	for which, count := "FIRST", 0; count < maxScanned; count++ {
		reply, err := r.Socket.Request(ctx, "BSS "+which+" "+beaconFields)
		fields := wpactrl.Fields(reply)
		if err != nil || fields["id"] == "" {
			return networks, cmp.Or(failure, err)
		}
		which = "NEXT-" + fields["id"]
		age, _ := strconv.Atoi(fields["age"])
		recent := float64(age) <= time.Since(started).Seconds()+scanTimeout.Seconds()
		if n, relevant := readBeacon(fields); relevant && (failure != nil || recent) {
			n.Interface, n.radio = r.Name, r
			networks = append(networks, n)
		}
	}
	return networks, failure
}

// triggerScan runs a scan and waits for it. The radio stays on its current network.
func (r Radio) triggerScan(ctx context.Context, options string) error {
	return r.await(ctx, scanTimeout, "SCAN TYPE=ONLY"+options, func(e wpactrl.Event) (bool, error) {
		if e.Name == "CTRL-EVENT-SCAN-FAILED" {
			return true, errors.New("the driver would not scan: is the radio switched off?")
		}
		return e.Name == "CTRL-EVENT-SCAN-RESULTS", nil
	})
}

// await sends a command, and waits for the event that completes it.
func (r Radio) await(ctx context.Context, timeout time.Duration, command string, ends func(wpactrl.Event) (bool, error)) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	events, err := r.Socket.Events(ctx)
	if err != nil {
		return err
	}
	// FAIL-BUSY means that a scan is already running. Its results serve as well.
	if err := r.Socket.Do(ctx, command); err != nil && !strings.Contains(err.Error(), "FAIL-BUSY") {
		return err
	}
	for event := range events {
		if ended, err := ends(event); ended {
			return err
		}
	}
	return cmp.Or(ctx.Err(), errors.New("wpa_supplicant has stopped"))
}

// Ask queries the access point with ANQP, and stores the reply in n. table is the ID of the service table.
func (n *Network) Ask(ctx context.Context, table anqp.ID) error {
	var ids []string
	for _, id := range anqp.IDs(table) {
		ids = append(ids, fmt.Sprint(uint16(id)))
	}
	err := n.radio.await(ctx, queryTimeout, fmt.Sprintf("ANQP_GET %s %s", n.BSSID, strings.Join(ids, ",")), func(e wpactrl.Event) (bool, error) {
		result, ours := strings.CutPrefix(e.Text, fmt.Sprintf("addr=%s result=", n.BSSID))
		ours = ours && e.Name == "ANQP-QUERY-DONE"
		if ours && result == "INVALID_FRAME" {
			n.Malformed++ // wpa_supplicant has kept the elements before the broken one
		} else if ours && result != "SUCCESS" {
			return true, errors.New("it does not answer ANQP")
		}
		return ours, nil
	})
	if err != nil {
		return err
	}
	reply, err := n.radio.Socket.Request(ctx, fmt.Sprintf("BSS %s %s", n.BSSID, anqpFields))
	n.Answered = err == nil
	if n.Answered {
		n.readANQP(wpactrl.Fields(reply), table)
	}
	return err
}

func (n *Network) readANQP(fields map[string]string, table anqp.ID) {
	for _, id := range anqp.IDs(table) {
		payload, err := hex.DecodeString(fields[fmt.Sprintf("anqp[%d]", uint16(id))])
		if err != nil || len(payload) > 0 && n.Decode(id, table, payload) != nil {
			n.Malformed++
		}
	}
}
