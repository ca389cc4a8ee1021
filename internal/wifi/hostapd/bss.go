// Package hostapd makes an unmodified hostapd advertise emergency services (IEEE 802.11u). It generates lines for
// hostapd.conf, and updates a running hostapd through its control socket. It starts no goroutines.
package hostapd

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"

	"github.com/emsvc/emsvc/internal/wifi/anqp"
)

// maxAlerts is the most Emergency Alert Identifiers in one beacon.
const maxAlerts = 16

// BSS is what one interface is to advertise.
type BSS struct {
	Interface     string
	EmergencyOnly bool
	// Reachable says that a call would get to a PSAP.
	Reachable bool
	Info      anqp.Info
	TableID   anqp.ID
	// Alerts are the Alert Identifier Hashes of the alerts in force, the most important first.
	Alerts [][8]byte
}

// Setting is a line of hostapd.conf.
type Setting struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}

func (s Setting) String() string { return s.Key + "=" + s.Value }

// interworking is always set first. A hostapd that was built without 802.11u refuses it, and is then left unchanged.
var interworking = Setting{"interworking", "1"}

const (
	keyANQP     = "anqp_elem"
	keyType     = "access_network_type"
	keyElements = "vendor_elements"
)

// Access is who can join a BSS.
type Access int

// The kinds of access.
const (
	Open       Access = iota // or OWE
	Enterprise               // 802.1X: also a station without credentials, if there are public ones
	Private
)

func bit(set bool) string {
	if set {
		return "1"
	}
	return "0"
}

// Settings returns the hostapd settings for the BSS. It omits the ANQP elements that would be empty.
func (b BSS) Settings(access Access) (settings []Setting, err error) {
	unauthenticatedAccess := access == Open || access == Enterprise && b.Info.Credentials != anqp.Credentials{}
	settings = []Setting{interworking, {"esr", bit(b.Reachable)}, {"uesa", bit(b.Reachable && unauthenticatedAccess)}}
	if b.EmergencyOnly {
		settings = append(settings, Setting{keyType, strconv.Itoa(int(anqp.EmergencyOnly))})
	}
	for _, id := range anqp.IDs(b.TableID) {
		payload, problem := b.Info.Encode(id, b.TableID)
		if unknown, _ := (anqp.Info{}).Encode(id, b.TableID); problem == nil && len(payload) > len(unknown) {
			settings = append(settings, element(id, payload))
		}
		err = errors.Join(err, problem)
	}
	return settings, err
}

func element(id anqp.ID, payload []byte) Setting {
	return Setting{keyANQP, fmt.Sprintf("%d:%x", id, payload)}
}

// blanks returns the settings that reset the optional ones. hostapd cannot remove an ANQP element, only empty it.
func (b BSS) blanks() []Setting {
	blanks := []Setting{{keyType, "0"}}
	for _, id := range anqp.IDs(b.TableID) {
		unknown, _ := anqp.Info{}.Encode(id, b.TableID) // An empty element always encodes.
		blanks = append(blanks, element(id, unknown))
	}
	return blanks
}

// beaconElements puts the alerts after the operator's own elements, which are in hex.
func (b BSS) beaconElements(own string) Setting {
	var elements []byte
	for _, hash := range b.Alerts[:min(len(b.Alerts), maxAlerts)] {
		elements = anqp.Element{ID: anqp.AlertElement, Body: hash[:]}.Append(elements)
	}
	return Setting{keyElements, own + hex.EncodeToString(elements)}
}

// Section returns the settings of a complete open, emergency-only BSS, to append to a radio's hostapd.conf.
func (b BSS) Section(ssid, controlDir string) ([]Setting, error) {
	b.EmergencyOnly = true
	settings, err := b.Settings(Open)
	// Without isolation, stations reach each other inside the driver, where nothing can confine them.
	section := []Setting{{"bss", b.Interface}, {"ssid", ssid}, {"utf8_ssid", "1"}, {"auth_algs", "1"}, {"wpa", "0"}, {"ap_isolate", "1"}, {"wmm_enabled", "1"}}
	if controlDir != "" {
		section = append(section, Setting{"ctrl_interface", controlDir})
	}
	return append(section, settings...), err
}
