// Package bpf loads and controls the eBPF datapath that forwards EmSvc frames in the Linux kernel, at tc and XDP.
//
// [Open] loads the programs, [Datapath.SetNode] and [Datapath.SetPort] configure them, and [Datapath.Attach] attaches
// them to an interface. The programs, maps and links are pinned, and so outlive the process: frames keep flowing
// after [Datapath.Close], and only [Detach] stops them. The compiled programs are embedded, so building needs no
// clang. Loading needs Linux 6.1 or later, and root or the capabilities CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN and
// CAP_NET_RAW.
//
// # Concurrency
//
// [Datapath.Receive] and [Datapath.Counters] may be called at any time. [Datapath.Attach], [Datapath.Attached],
// [Datapath.DetachPort] and [Datapath.Confine] may run in one goroutine while another calls the remaining methods,
// except for [Datapath.RemovePort]. Apart from that, the methods of a [Datapath] must not be called concurrently,
// and neither must those of a [Tracer].
//
// A file lock lets one process at a time open a pin directory; a second gets [ErrBusy].
package bpf
