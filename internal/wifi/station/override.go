package station

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/emsvc/emsvc/internal/wifi/wpactrl"
)

// entryName is the id_str of our entries in wpa_supplicant's list of networks.
const entryName = `"emsvc-sos"`

// settings returns the wpa_supplicant network block for n. Text received over the air is written in hex, so that it
// cannot be interpreted as anything else.
func (n Network) settings() ([]string, error) {
	if strings.Trim(n.SSID, "\x00") == "" {
		return nil, errors.New("it hides its name")
	}
	// The entry has the highest priority, so the user's networks need not be disabled, and still work if this process
	// is killed.
	settings := []string{"id_str " + entryName, fmt.Sprintf("ssid %x", n.SSID), "bssid " + n.BSSID.String(), "priority 2147483647"}
	switch c := n.Credentials; {
	case n.Access == Open:
		return append(settings, "key_mgmt NONE"), nil
	case n.Access == OWE:
		return append(settings, "key_mgmt OWE", "ieee80211w 2"), nil
	case n.Access == EAP && n.NAI != "" && c.Password != "" && slices.Contains([]string{"PWD", "PEAP", "TTLS"}, c.Method):
		return append(settings, "key_mgmt WPA-EAP WPA-EAP-SHA256", "ieee80211w 1", "eap "+c.Method,
			fmt.Sprintf("identity %x", n.NAI), fmt.Sprintf("password %x", c.Password)), nil
	}
	return nil, errors.New("it has no public credentials")
}

// entry is a line of wpa_supplicant's list of networks.
type entry struct {
	id               int
	current, enabled bool
}

// entries reads wpa_supplicant's list of networks, one page at a time.
func (r Radio) entries(ctx context.Context) (entries []entry, err error) {
	for last := -1; ; {
		reply, err := r.Socket.Request(ctx, fmt.Sprint("LIST_NETWORKS LAST_ID=", last))
		before := last
		for line := range strings.SplitSeq(reply, "\n") {
			columns := strings.Split(line, "\t")
			if id, err := strconv.Atoi(columns[0]); err == nil && id > last {
				flags := columns[len(columns)-1]
				entries = append(entries, entry{id, strings.Contains(flags, "[CURRENT]"), !strings.Contains(flags, "[DISABLED]")})
				last = id
			}
		}
		if err != nil || last == before {
			return entries, err
		}
	}
}

// override is a temporary change of a radio's network, with what is needed to undo it.
type override struct {
	Radio
	earlier      []entry
	entryID      string   // the id of our entry, if there is one
	pinned       bool     // our entry is restricted to one BSSID
	failedBSSIDs []string // the BSSIDs through which the call failed
}

// beginOverride records the radio's configured networks, and removes any entry that a killed process left behind.
func beginOverride(ctx context.Context, r Radio) (*override, error) {
	entries, err := r.entries(ctx)
	return &override{Radio: r, earlier: slices.DeleteFunc(entries, func(e entry) bool {
		id, _ := r.Socket.Request(ctx, fmt.Sprintf("GET_NETWORK %d id_str", e.id)) // most have none
		return id == entryName && r.Socket.Do(ctx, fmt.Sprint("REMOVE_NETWORK ", e.id)) == nil
	})}, err
}

// associate starts an association. The entry names the BSSID, because a rogue access point can copy a real SSID.
func (o *override) associate(ctx context.Context, bssid string, settings []string) (err error) {
	if err := o.removeEntry(ctx); err != nil {
		return err
	}
	o.entryID, err = o.Socket.Request(ctx, "ADD_NETWORK")
	if err != nil {
		return err
	}
	for _, setting := range settings {
		if err := o.Socket.Do(ctx, "SET_NETWORK "+o.entryID+" "+setting); err != nil {
			name, _, _ := strings.Cut(setting, " ")
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	// Set bssid_ignore now. Setting it later would flush the keys of an 802.1X or OWE network, and drop the link during
	// the call.
	o.failedBSSIDs = slices.DeleteFunc(o.failedBSSIDs, func(s string) bool { return s == bssid })
	if len(o.failedBSSIDs) > 0 {
		_ = o.Socket.Do(ctx, "SET_NETWORK "+o.entryID+" bssid_ignore "+strings.Join(o.failedBSSIDs, " ")) // unknown before wpa_supplicant 2.10
	}
	o.pinned = true
	return errors.Join(o.Socket.Do(ctx, "ENABLE_NETWORK "+o.entryID+" no-connect"), o.Socket.Do(ctx, "REASSOCIATE"))
}

// unpin lets wpa_supplicant roam within a network that carries the call, except to the BSSIDs that failed.
func (o *override) unpin(ctx context.Context) error {
	if !o.pinned {
		return nil
	}
	o.pinned = false
	return o.Socket.Do(ctx, "SET_NETWORK "+o.entryID+" bssid any")
}

// removeEntry removes our entry. It checks id_str first: if wpa_supplicant has restarted, the ID may belong to one of
// the user's networks.
func (o *override) removeEntry(ctx context.Context) error {
	id := o.entryID
	o.entryID, o.pinned = "", false
	if id == "" {
		return nil
	}
	if found, err := o.Socket.Request(ctx, "GET_NETWORK "+id+" id_str"); err != nil && !errors.Is(err, wpactrl.ErrRefused) {
		return err
	} else if found != entryName {
		return nil
	}
	return o.Socket.Do(ctx, "REMOVE_NETWORK "+id)
}

// end restores the earlier network.
func (o *override) end(ctx context.Context) error {
	err := o.removeEntry(ctx)
	at := slices.IndexFunc(o.earlier, func(e entry) bool { return e.current })
	if at < 0 {
		if slices.ContainsFunc(o.earlier, func(e entry) bool { return e.enabled }) {
			err = errors.Join(err, o.Socket.Do(ctx, "REASSOCIATE"))
		}
		return err
	}
	err = errors.Join(err, o.Socket.Do(ctx, fmt.Sprint("SELECT_NETWORK ", o.earlier[at].id)))
	for _, e := range o.earlier {
		if e.enabled && !e.current { // selecting one has disabled the others
			err = errors.Join(err, o.Socket.Do(ctx, fmt.Sprintf("ENABLE_NETWORK %d no-connect", e.id)))
		}
	}
	return err
}

// isOn reports whether the radio has completed association and key exchange with n's access point.
func (r Radio) isOn(ctx context.Context, n Network) bool {
	reply, _ := r.Socket.Request(ctx, "STATUS") // A failure counts as not associated.
	status := wpactrl.Fields(reply)
	return status["wpa_state"] == "COMPLETED" && status["bssid"] == n.BSSID.String()
}
