package terminal

import (
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/genl"
)

// bssidReader returns a function that reports whether an interface is a radio, and the BSSID that it has joined.
func bssidReader() func(ifindex int) (bssid string, radio bool) {
	family, missing := genl.Find("nl80211")
	return func(ifindex int) (string, bool) {
		if missing != nil {
			return "", false
		}
		// This reads the kernel's list of networks, and starts no scan.
		messages, err := family.Request(unix.NL80211_CMD_GET_SCAN, unix.NLM_F_DUMP, genl.Integer(unix.NL80211_ATTR_IFINDEX, ifindex)).Execute(unix.NETLINK_GENERIC, 0)
		for _, message := range messages {
			bss := genl.Parse(genl.Body(message)[unix.NL80211_ATTR_BSS])
			if id := bss[unix.NL80211_BSS_BSSID]; len(id) == len(chain.MAC{}) && bss.Number(unix.NL80211_BSS_STATUS) == unix.NL80211_BSS_STATUS_ASSOCIATED {
				return chain.MAC(id).String(), true
			}
		}
		return "", err == nil && len(messages) > 0
	}
}
