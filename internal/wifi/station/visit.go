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

// mark is the id_str of our entries in wpa_supplicant's list of networks.
const mark = `"emsvc-sos"`

// settings are a network's entry. What came over the air is written in hex, so it cannot be taken for anything else.
func (n Network) settings() ([]string, error) {
	if strings.Trim(n.SSID, "\x00") == "" {
		return nil, errors.New("it hides its name")
	}
	// It outranks the user's networks, which so stay enabled even if this process is killed.
	settings := []string{"id_str " + mark, fmt.Sprintf("ssid %x", n.SSID), "bssid " + n.BSSID.String(), "priority 2147483647"}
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

// entries reads the list, which comes in pages.
func (r Radio) entries(ctx context.Context) (entries []entry, err error) {
	for last := -1; ; {
		reply, err := r.Socket.Request(ctx, fmt.Sprint("LIST_NETWORKS LAST_ID=", last))
		before := last
		for line := range strings.SplitSeq(reply, "\n") {
			columns := strings.Split(line, "\t")
			if id, err := strconv.Atoi(columns[0]); err == nil && id > last {
				flags := columns[len(columns)-1]
				entries, last = append(entries, entry{id, strings.Contains(flags, "[CURRENT]"), !strings.Contains(flags, "[DISABLED]")}), id
			}
		}
		if err != nil || last == before {
			return entries, err
		}
	}
}

// visit is a radio's stay away from its own networks.
type visit struct {
	Radio
	earlier []entry
	ours    string   // the id of our entry, if there is one
	pinned  bool     // to one access point
	shunned []string // the BSSIDs that have not taken the call
}

// beginVisit notes how things stand, and clears away what a killed process has left.
func beginVisit(ctx context.Context, r Radio) (*visit, error) {
	entries, err := r.entries(ctx)
	return &visit{Radio: r, earlier: slices.DeleteFunc(entries, func(e entry) bool {
		id, _ := r.Socket.Request(ctx, fmt.Sprintf("GET_NETWORK %d id_str", e.id)) // most have none
		return id == mark && r.Socket.Do(ctx, fmt.Sprint("REMOVE_NETWORK ", e.id)) == nil
	})}, err
}

// enter starts to associate. The entry names the access point, since a false one may bear a true one's name.
func (v *visit) enter(ctx context.Context, bssid string, settings []string) (err error) {
	if err := v.forget(ctx); err != nil {
		return err
	}
	if v.ours, err = v.Socket.Request(ctx, "ADD_NETWORK"); err != nil {
		return err
	}
	for _, setting := range settings {
		if err := v.Socket.Do(ctx, "SET_NETWORK "+v.ours+" "+setting); err != nil {
			name, _, _ := strings.Cut(setting, " ")
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	// Later, this would flush the keys of an 802.1X or OWE network, and so drop the link under the call.
	if v.shunned = slices.DeleteFunc(v.shunned, func(s string) bool { return s == bssid }); len(v.shunned) > 0 {
		_ = v.Socket.Do(ctx, "SET_NETWORK "+v.ours+" bssid_ignore "+strings.Join(v.shunned, " ")) // unknown before wpa_supplicant 2.10
	}
	v.pinned = true
	return errors.Join(v.Socket.Do(ctx, "ENABLE_NETWORK "+v.ours+" no-connect"), v.Socket.Do(ctx, "REASSOCIATE"))
}

// unpin lets wpa_supplicant roam within a network that has proved true, but not to the access points that have not.
func (v *visit) unpin(ctx context.Context) error {
	if !v.pinned {
		return nil
	}
	v.pinned = false
	return v.Socket.Do(ctx, "SET_NETWORK "+v.ours+" bssid any")
}

// forget removes our entry, unless wpa_supplicant has restarted, and its id may now be one of the user's.
func (v *visit) forget(ctx context.Context) error {
	id := v.ours
	if v.ours, v.pinned = "", false; id == "" {
		return nil
	}
	if found, err := v.Socket.Request(ctx, "GET_NETWORK "+id+" id_str"); err != nil && !errors.Is(err, wpactrl.ErrRefused) {
		return err
	} else if found != mark {
		return nil
	}
	return v.Socket.Do(ctx, "REMOVE_NETWORK "+id)
}

// end goes back to the earlier network.
func (v *visit) end(ctx context.Context) error {
	err := v.forget(ctx)
	at := slices.IndexFunc(v.earlier, func(e entry) bool { return e.current })
	if at < 0 {
		if slices.ContainsFunc(v.earlier, func(e entry) bool { return e.enabled }) {
			err = errors.Join(err, v.Socket.Do(ctx, "REASSOCIATE"))
		}
		return err
	}
	err = errors.Join(err, v.Socket.Do(ctx, fmt.Sprint("SELECT_NETWORK ", v.earlier[at].id)))
	for _, e := range v.earlier {
		if e.enabled && !e.current { // selecting one has disabled the others
			err = errors.Join(err, v.Socket.Do(ctx, fmt.Sprintf("ENABLE_NETWORK %d no-connect", e.id)))
		}
	}
	return err
}

// isOn reports whether the radio has joined a network's access point, keys and all.
func (r Radio) isOn(ctx context.Context, n Network) bool {
	reply, _ := r.Socket.Request(ctx, "STATUS") // not, then
	status := wpactrl.Fields(reply)
	return status["wpa_state"] == "COMPLETED" && status["bssid"] == n.BSSID.String()
}
