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
	scanPatience, queryPatience = 12 * time.Second, 3 * time.Second
	// maxHeard access points are looked at, and the best maxNetworks kept.
	maxHeard, maxNetworks = 1024, 32
	// These choose fields of the reply to BSS, which is dropped if it exceeds 4096 bytes.
	beaconFields = "MASK=0xE87" // id, bssid, freq, level, age, ie, flags
	anqpFields   = "MASK=0x8000"
	alertIDSize  = 8
)

// Radio is an interface that a wpa_supplicant runs.
type Radio struct {
	Name   string
	Socket wpactrl.Socket
}

// Radios finds the control sockets in a directory: of the wanted interfaces, or else of all.
func Radios(dir string, wanted []string) (radios []Radio, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		name := entry.Name()
		// P2P devices have sockets too, and so may the radios of another network namespace.
		if _, missing := net.InterfaceByName(name); missing == nil && entry.Type() == os.ModeSocket && (len(wanted) == 0 || slices.Contains(wanted, name)) {
			radios = append(radios, Radio{name, wpactrl.Socket(filepath.Join(dir, name))})
		}
	}
	return radios, err
}

// Access is how a stranger gets onto a network.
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

// Network is one access point's offer. All of it is that access point's own word.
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
	Answered  bool `json:"answered"`            // to ANQP
	Malformed int  `json:"malformed,omitempty"` // elements, which were ignored

	radio Radio
}

func (n Network) offers() bool { return n.Reachable || n.Unauthenticated || n.EmergencyOnly }

// compare puts first what is likeliest to carry a stranger's call soon.
func compare(a, b Network) int {
	const faint = -80
	merits := func(n Network) []bool {
		return []bool{n.Access != Closed, n.Reachable, n.Unauthenticated || n.EmergencyOnly, n.Signal > faint, n.Access != EAP}
	}
	theirs := merits(b)
	for i, ours := range merits(a) {
		if ours && !theirs[i] {
			return -1
		} else if !ours && theirs[i] {
			return 1
		}
	}
	return cmp.Compare(b.Signal, a.Signal)
}

// readBeacon reads the fields of a BSS, and reports whether it has to do with emergencies.
func readBeacon(fields map[string]string) (n Network, relevant bool) {
	if n.BSSID.UnmarshalText([]byte(fields["bssid"])) != nil {
		return n, false
	}
	n.Frequency, _ = strconv.Atoi(fields["freq"]) // unknown, then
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

// Scan lists the networks in reach that offer emergency service or tell of an alert, best first. It joins none.
func Scan(ctx context.Context, radios []Radio) (networks []Network, err error) {
	for _, r := range radios {
		heard, failure := r.scan(ctx)
		if networks = append(networks, heard...); failure != nil {
			err = errors.Join(err, fmt.Errorf("scanning on %s: %w", r.Name, failure))
		}
	}
	slices.SortStableFunc(networks, compare)
	return networks[:min(len(networks), maxNetworks)], err
}

// scan returns what was heard earlier if the radio cannot scan now.
func (r Radio) scan(ctx context.Context) (networks []Network, err error) {
	started := time.Now()
	failure := r.sweep(ctx, "")
	for which, count := "FIRST", 0; count < maxHeard; count++ {
		reply, err := r.Socket.Request(ctx, "BSS "+which+" "+beaconFields)
		fields := wpactrl.Fields(reply)
		if err != nil || fields["id"] == "" {
			return networks, cmp.Or(failure, err)
		}
		which = "NEXT-" + fields["id"]
		age, _ := strconv.Atoi(fields["age"])
		if n, relevant := readBeacon(fields); relevant && (failure != nil || float64(age) <= time.Since(started).Seconds()+scanPatience.Seconds()) {
			n.Interface, n.radio = r.Name, r
			networks = append(networks, n)
		}
	}
	return networks, failure
}

// sweep has the radio listen around, and stay on the network that it has.
func (r Radio) sweep(ctx context.Context, options string) error {
	return r.await(ctx, scanPatience, "SCAN TYPE=ONLY"+options, func(e wpactrl.Event) (bool, error) {
		if e.Name == "CTRL-EVENT-SCAN-FAILED" {
			return true, errors.New("the driver would not scan: is the radio switched off?")
		}
		return e.Name == "CTRL-EVENT-SCAN-RESULTS", nil
	})
}

// await gives a command, and waits for the event that ends it.
func (r Radio) await(ctx context.Context, patience time.Duration, command string, ends func(wpactrl.Event) (bool, error)) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	events, err := r.Socket.Events(ctx)
	if err != nil {
		return err
	}
	// A scan that is already under way does as well as ours.
	if err := r.Socket.Do(ctx, command); err != nil && !strings.Contains(err.Error(), "FAIL-BUSY") {
		return err
	}
	for event := range events {
		if ended, err := ends(event); ended {
			return err
		}
	}
	return cmp.Or(ctx.Err(), errors.New("wpa_supplicant has gone"))
}

// Ask fills in what the access point tells through ANQP. table is the id of its service table.
func (n *Network) Ask(ctx context.Context, table anqp.ID) error {
	var ids []string
	for _, id := range anqp.IDs(table) {
		ids = append(ids, fmt.Sprint(uint16(id)))
	}
	err := n.radio.await(ctx, queryPatience, fmt.Sprintf("ANQP_GET %s %s", n.BSSID, strings.Join(ids, ",")), func(e wpactrl.Event) (bool, error) {
		result, ours := strings.CutPrefix(e.Text, fmt.Sprintf("addr=%s result=", n.BSSID))
		if ours = ours && e.Name == "ANQP-QUERY-DONE"; ours && result == "INVALID_FRAME" {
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
	if n.Answered = err == nil; n.Answered {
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
