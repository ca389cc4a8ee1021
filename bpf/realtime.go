package bpf

import (
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// framesMayInterleave reports whether one frame may preempt another on the same CPU. It could then overwrite the lease
// (the per-CPU cache entry for a stream) that the other is reading. Real-time kernels allow that from Linux 6.18.
func framesMayInterleave() bool {
	var name unix.Utsname
	_ = unix.Uname(&name) // it fails only on a bad pointer
	return strings.Contains(unix.ByteSliceToString(name.Version[:]), "PREEMPT_RT")
}

// withoutLeases turns the lease cache off. It makes the table a hash map that stays empty, so that every lookup misses.
func withoutLeases(spec *ebpf.CollectionSpec) {
	spec.Maps[datapathMapLeases].Type = ebpf.PerCPUHash
}
