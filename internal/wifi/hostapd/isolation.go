package hostapd

import "context"

// Isolation says whether a BSS has client isolation (ap_isolate).
type Isolation int

// The results of [Config.Isolation].
const (
	NoBSS      Isolation = iota // no hostapd answers for the interface, and no file names it
	Unreadable                  // hostapd runs, but its file was not found
	NotIsolated
	Isolated
)

// Isolation reads ap_isolate from the operator's file, since the control socket does not show it.
func (c Config) Isolation(ctx context.Context, name string) Isolation {
	pid, running := 0, false
	if c.ControlDir != "" {
		var err error
		pid, err = c.socket(name).Process(ctx)
		running = err == nil
	}
	own, found := ownSettings(name, pid, c.Files)
	switch setting, given := own.find("ap_isolate"); {
	case given && setting.Value != "0":
		return Isolated
	case found:
		return NotIsolated
	case running:
		return Unreadable
	}
	return NoBSS
}
