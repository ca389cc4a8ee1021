package node

import (
	"errors"
	"slices"
	"time"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/internal/node/ports"
)

const (
	// rescanInterval is how often the interfaces are scanned for changes that the kernel sends no notification of.
	rescanInterval = 10 * time.Second
	// xdpRescanInterval replaces that while a port uses XDP. A veth's peer may drop its XDP program unannounced,
	// and frames that are redirected to the veth are then lost.
	xdpRescanInterval = time.Second
	// slowKernelAfter is how long a request to the kernel may take before that raises an alarm.
	slowKernelAfter = 5 * time.Second
)

// kernelWork is the event loop's side of its exchange with package ports. At most one request is outstanding,
// so neither side ever waits to send.
type kernelWork struct {
	requests chan ports.Request
	results  chan ports.Result

	// These describe the outstanding request.
	sent      time.Time // zero if there is none
	removing  bool
	attaching bool
	outdated  bool // it is a scan under a configuration that has since been replaced

	removals []bpf.Port // that have yet to be completed; only a scan adds to them
	scanDue  bool
	scanned  time.Time // when the last scan was requested
}

func newKernelWork() kernelWork {
	return kernelWork{requests: make(chan ports.Request, 1), results: make(chan ports.Result, 1)}
}

func (k *kernelWork) scheduleRescan(now time.Time, usesXDP bool) {
	interval := rescanInterval
	if usesXDP {
		interval = xdpRescanInterval
	}
	if now.Sub(k.scanned) >= interval {
		k.scanDue = true
	}
}

// willRemove reports whether an interface's former port has yet to be removed, as after a change of name.
func (k *kernelWork) willRemove(ifindex int) bool {
	return slices.ContainsFunc(k.removals, func(p bpf.Port) bool { return p.Ifindex == ifindex })
}

func (k *kernelWork) isSlow(now time.Time) bool {
	return !k.sent.IsZero() && now.Sub(k.sent) > slowKernelAfter
}

// requestKernelWork sends the next request, unless one is outstanding. What the last scan found is acted on before the next
// scan. Removals come first, because a renamed interface is installed again only after its removal.
func (l *loop) requestKernelWork() {
	k := &l.kernel
	if !k.sent.IsZero() {
		return
	}
	var request ports.Request
	attachments := l.ports.attachments()
	switch {
	case len(k.removals) > 0:
		request.Remove = k.removals
		k.removing = true
	case len(attachments) > 0:
		request.Attach = attachments
		k.attaching = true
	case k.scanDue:
		request = l.scanRequest()
	default:
		return
	}
	k.sent = time.Now()
	k.requests <- request
}

// scanRequest asks for a scan under the newest configuration, and notes that no other is due.
func (l *loop) scanRequest() ports.Request {
	l.kernel.scanDue, l.kernel.outdated = false, false
	l.kernel.scanned = time.Now()
	s := l.wanted.config.portSettings(l.wanted.fixed)
	s.Owner = l.role.gatewayOwner(l.config.PinDir)
	return ports.Request{Scan: &s}
}

func (l *loop) takeResult(result ports.Result) {
	k := &l.kernel
	if k.removing {
		k.removals = nil
	}
	k.sent, k.removing, k.attaching = time.Time{}, false, false
	l.snapshotStale = true
	l.problems.ports = errors.Join(l.problems.ports, l.finishRemovals(result))
	for _, done := range result.Attached {
		// Only a scan changes the list of ports, and none has run since this request was made.
		l.ports.byIfindex(done.Port.Ifindex).takeAttached(done, l.log)
	}
	if result.Scan != nil && !k.outdated {
		l.takeScan(result.Scan)
	}
}

// takeScan makes the ports follow a scan. A reloaded configuration comes into force here, together with its ports,
// so that the datapath never has the one without the other.
func (l *loop) takeScan(scan *ports.Scan) {
	var err error
	if l.reload.awaitsScan {
		l.reload.awaitsScan = false
		err = l.apply(l.wanted)
	}
	l.problems.ports = errors.Join(err, scan.Err)
	if scan.Err == nil {
		l.problems.confine = scan.ConfineErr
		l.missing = scan.Missing
		l.replacePorts(scan.Ports)
	}
	l.describePorts()
}
