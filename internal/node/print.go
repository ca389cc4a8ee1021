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

// Print writes the status as text.
func (s Status) Print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	s.printRoute(w)
	s.printFeatures(w)
	for _, alarm := range s.Alarms {
		fmt.Fprintln(w, "ALARM:", alarm)
	}
	s.printTables(w)
	return w.Flush()
}

func (s Status) printRoute(w *tabwriter.Writer) {
	enrolment := either(s.Enrolled, fmt.Sprint("enrolled with key ", s.KeyNumber), "not enrolled")
	fmt.Fprintf(w, "node %s: %s, %s\n", s.Node, either(s.Ready, "ready", "NOT READY"), enrolment)
	u := s.Uplink
	if u != nil {
		vlan := either(u.VLAN != 0, fmt.Sprint(" on VLAN ", u.VLAN), "")
		state := "silent"
		if u.Live {
			state = fmt.Sprintf("rank %d, %s", u.Rank, either(s.Verified, "verified", "unverified"))
		}
		fmt.Fprintf(w, "uplink: %s to %s%s%s, %s\n", u.Port, u.NextHop, vlan, either(u.Fixed, " (fixed)", ""), state)
	}
	if u != nil && u.PONA != (chain.MAC{}) {
		fmt.Fprintf(w, "PONA: %s%s\n", u.PONA, either(s.Draining, ", draining, and no equally good PONA is available", ""))
	} else if s.Draining {
		fmt.Fprintln(w, "draining: relays use another PONA where they can")
	}
}

func (s Status) printFeatures(w *tabwriter.Writer) {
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
}

func (s Status) printTables(w *tabwriter.Writer) {
	fmt.Fprint(w, "\nPORT\tADDRESS\tMEDIUM\tHOOK\tQUEUE\tSTATE\tLOCATION\n")
	for _, p := range s.Ports {
		state := "down"
		if p.Up {
			state = either(p.Upstream, "upstream", "serving")
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\t%s%s\n",
			p.Name, p.Address, p.Medium, p.Hook, p.Queue, state+p.confinement(), p.Location, either(p.Moving, ", moving", ""))
	}
	if len(s.Neighbours) > 0 {
		fmt.Fprint(w, "\nNEIGHBOUR\tPORT\tRANK\tSTATE\n")
	}
	for _, n := range s.Neighbours {
		rank := either(n.Rank == link.NoRank, "-", fmt.Sprint(n.Rank))
		state := either(n.Authenticated, "authenticated", "unauthenticated") + either(n.Standby, ", standby", "") + either(n.Detour, ", detour", "")
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", n.Node, n.Port, rank, state)
	}
	fmt.Fprintln(w)
	for _, name := range slices.Sorted(maps.Keys(s.Counters)) {
		if s.Counters[name] > 0 {
			fmt.Fprintf(w, "%s\t%d\n", name, s.Counters[name])
		}
	}
}

// Print writes the result as text.
func (d Detached) Print(out io.Writer) error {
	text := "no port was attached from " + d.PinDir
	if d.Ports > 0 {
		text = fmt.Sprintf("detached from %d %s", d.Ports, either(d.Ports == 1, "port", "ports"))
	}
	_, err := fmt.Fprintln(out, text)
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
