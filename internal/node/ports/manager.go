package ports

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// Manager carries out a node's requests, one at a time.
type Manager struct {
	Kernel Kernel
	Hooks  Hooks
	Log    *slog.Logger
}

// Request is work for the kernel. Its parts are done in the order of the fields.
type Request struct {
	// Remove are ports to detach from and to release. They stay in the datapath's maps: see [Result.Detached].
	Remove []bpf.Port
	// Release are former settings of ports whose address has changed. Their address filter entries are deleted.
	Release []bpf.Port
	Attach  []Attachment
	// Scan, if not nil, asks for the ports as they are now, and for their confinement to be brought up to date.
	Scan *Settings
}

// Attachment is a change to one port, which must already be in the datapath's maps.
type Attachment struct {
	Port bpf.Port
	// Filtered is the port as it was when its address filter was last set, or zero if it never was.
	// If the address differs, the filter is changed.
	Filtered bpf.Port
	// Hook asks for the tc program to be attached, and with XDP for the XDP program too.
	Hook, XDP bool
}

// ChangesFilter reports whether the NIC's address filter has to change.
func (a Attachment) ChangesFilter() bool { return a.Filtered.Address != a.Port.Address }

// Result is the outcome of a [Request].
type Result struct {
	RemoveErr error // of Remove and Release
	// Detached are the ifindexes in Remove that the datapath is no longer attached to. The sender deletes them from the maps.
	Detached []int
	Attached []Attached
	Scan     *Scan
}

// Attached is the outcome of an [Attachment].
type Attached struct {
	Attachment
	FilterErr, HookErr error
}

// Scan is the state of the interfaces.
type Scan struct {
	// Err is set if the interfaces could not be listed. The other fields are then empty, and what was confined stays so.
	Err        error
	Ports      []Port   // sorted by name
	Missing    []string // names in the configuration that no interface has
	ConfineErr error
}

// Run answers each request with one result, until ctx ends.
func (m Manager) Run(ctx context.Context, requests <-chan Request, results chan<- Result) {
	for {
		select {
		case <-ctx.Done():
			return
		case request := <-requests:
			select {
			case results <- m.Do(request):
			case <-ctx.Done():
			}
		}
	}
}

// Do carries out a request in the caller's goroutine. It must not be called while Run is running.
func (m Manager) Do(request Request) Result {
	var result Result
	for _, p := range request.Remove {
		err := m.Hooks.DetachPort(p.Ifindex)
		if err == nil {
			result.Detached = append(result.Detached, p.Ifindex)
		}
		result.RemoveErr = errors.Join(result.RemoveErr, err, Release(m.Kernel, p))
	}
	for _, p := range request.Release {
		result.RemoveErr = errors.Join(result.RemoveErr, Release(m.Kernel, p))
	}
	for _, a := range request.Attach {
		result.Attached = append(result.Attached, m.attach(a))
	}
	if request.Scan != nil {
		result.Scan = m.scan(*request.Scan)
	}
	return result
}

// Release undoes what a node did to an interface outside the datapath.
func Release(kernel Kernel, p bpf.Port) error {
	if p.Hop.Port == chain.DaemonPort {
		return kernel.RemoveTAP(p.Ifindex)
	}
	return kernel.SetAddressFilter(p, false)
}

func (m Manager) attach(a Attachment) Attached {
	done := Attached{Attachment: a}
	if a.ChangesFilter() {
		if a.Filtered != (bpf.Port{}) {
			done.FilterErr = m.Kernel.SetAddressFilter(a.Filtered, false)
		}
		done.FilterErr = errors.Join(done.FilterErr, m.Kernel.SetAddressFilter(a.Port, true))
	}
	if a.Hook {
		done.HookErr = m.Hooks.Attach(a.Port.Ifindex, a.XDP)
	}
	return done
}

func (m Manager) scan(s Settings) *Scan {
	links, err := m.Kernel.Links()
	if err != nil {
		return &Scan{Err: err}
	}
	ports := slices.DeleteFunc(selectPorts(m.Kernel, s, links), func(p Port) bool {
		return p.Name == ether.GatewayTAP && !m.claimGateway(p, s.Owner)
	})
	confined, mistakes := confinedScopes(s, links, ports)
	confineErr := errors.Join(mistakes, m.Hooks.Confine(confined))
	for i := range ports {
		p := &ports[i]
		_, p.Confined = confined[bpf.Scope{Ifindex: p.Index}]
		p.Attached = m.Hooks.Attached(p.Index)
		p.StripsTags = p.WantsXDP && stripsTags(m.Kernel, *p)
		p.FilteredVLANs = filteredVLANs(m.Kernel, *p, s.Port(p.Name))
	}
	findRedirectSupport(m.Kernel, ports)
	return &Scan{Ports: ports, Missing: missingInterfaces(s, links), ConfineErr: confineErr}
}

// confinedScopes returns the interfaces and VLANs that are to be emergency-only.
// Its error names the interfaces that are configured so, but cannot be confined.
func confinedScopes(s Settings, links []netlink.Link, ports []Port) (map[bpf.Scope]bpf.Confinement, error) {
	confined := map[bpf.Scope]bpf.Confinement{}
	if s.Confinement == nil {
		return confined, nil
	}
	isPort := func(ifindex int) bool {
		return slices.ContainsFunc(ports, func(p Port) bool { return p.Index == ifindex })
	}
	var mistakes []error
	for _, link := range links {
		attrs := link.Attrs()
		c := s.Confinement(attrs.Name)
		isVLANOnPort := link.Type() == "vlan" && attrs.NetNsID < 0 && isPort(attrs.ParentIndex)
		switch {
		case len(c.VLANs) == 0:
		case isPort(attrs.Index) || isVLANOnPort:
			for _, vlan := range c.VLANs {
				confined[bpf.Scope{Ifindex: attrs.Index, VLAN: vlan}] = c.Confinement
			}
		case link.Type() == "bridge":
			mistakes = append(mistakes, fmt.Errorf("%s is a bridge: name its ports", attrs.Name))
		case attrs.EncapType == "ether" && !isTAP(link):
			mistakes = append(mistakes, fmt.Errorf("%s is not among the ports", attrs.Name))
		}
	}
	return confined, errors.Join(mistakes...)
}
