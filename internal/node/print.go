package node

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"text/tabwriter"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
)

// Print writes the status for people.
func (s Status) Print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "node %s: %s, %s\n", s.Node, either(s.Ready, "ready", "NOT READY"), either(s.Enrolled, fmt.Sprint("enrolled with key ", s.KeyNumber), "not enrolled"))
	if u := s.Uplink; u != nil {
		fmt.Fprintf(w, "way up: %s to %s%s%s, %s\n", u.Port, u.NextHop, either(u.VLAN != 0, fmt.Sprint(" on VLAN ", u.VLAN), ""),
			either(u.Fixed, " (fixed)", ""), either(u.Live, fmt.Sprintf("rank %d, %s", u.Rank, either(s.Verified, "verified", "unverified")), "silent"))
	}
	if u := s.Uplink; u != nil && u.PONA != (chain.MAC{}) {
		fmt.Fprintf(w, "PONA: %s%s\n", u.PONA, either(s.Draining, ", draining, and there is no other as good", ""))
	} else if s.Draining {
		fmt.Fprintln(w, "draining: relays use another PONA where they can")
	}
	if s.Switch != nil {
		fmt.Fprintf(w, "switch: %s%s: %s\n", s.Switch.ID, either(s.Switch.Heard, "", " (remembered)"), s.Switch.Location)
	}
	if s.LocationCheck != "" {
		fmt.Fprintln(w, "location check:", s.LocationCheck)
	}
	for _, p := range s.Ports {
		if len(p.Alerts) > 0 && !p.Upstream {
			fmt.Fprintf(w, "alerts on %s: %d active, change counter %d\n", p.Name, len(p.Alerts), p.AlertCounter)
		}
	}
	for _, radio := range s.Airtime {
		fmt.Fprintln(w, "airtime on", radio)
	}
	for _, a := range s.Advertising {
		fmt.Fprintf(w, "hostapd on %s: %s\n", a.Interface, either(a.Reachable, "advertises emergency service", "does NOT advertise emergency service"))
	}
	for _, alarm := range s.Alarms {
		fmt.Fprintln(w, "ALARM:", alarm)
	}
	fmt.Fprint(w, "\nPORT\tADDRESS\tMEDIUM\tHOOK\tQUEUE\tSTATE\tLOCATION\n")
	for _, p := range s.Ports {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\t%s%s\n", p.Name, p.Address, p.Medium, p.Hook, p.Queue,
			either(p.Up, either(p.Upstream, "upstream", "serving"), "down")+p.confinement(), p.Location, either(p.Moving, ", moving", ""))
	}
	if len(s.Neighbours) > 0 {
		fmt.Fprint(w, "\nNEIGHBOUR\tPORT\tRANK\tSTATE\n")
	}
	for _, n := range s.Neighbours {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s%s\n", n.Node, n.Port, either(n.Rank == link.NoRank, "-", fmt.Sprint(n.Rank)),
			either(n.Authenticated, "authenticated", "unauthenticated"), either(n.Standby, ", standby", "")+either(n.Detour, ", detour", ""))
	}
	fmt.Fprintln(w)
	for _, name := range slices.Sorted(maps.Keys(s.Counters)) {
		if s.Counters[name] > 0 {
			fmt.Fprintf(w, "%s\t%d\n", name, s.Counters[name])
		}
	}
	return w.Flush()
}

// Print writes the result for people.
func (d Detached) Print(out io.Writer) error {
	_, err := fmt.Fprintln(out, either(d.Ports > 0, fmt.Sprintf("detached from %d %s", d.Ports, either(d.Ports == 1, "port", "ports")), "no port was attached from "+d.PinDir))
	return err
}

func (p PortStatus) confinement() string {
	if len(p.EmergencyVLANs) > 0 && !p.EmergencyOnly {
		return fmt.Sprint(", emergency VLANs ", p.EmergencyVLANs)
	}
	return either(p.EmergencyOnly, ", emergency only", "")
}

func either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}
