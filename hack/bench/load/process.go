package load

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/lab"
)

// CPU returns a reader of the CPU time that some processes use from now on, with the threads and children
// that they go on to start. It is perf's task clock, which on every kernel includes the softirqs that they run.
func CPU(s *lab.Site, pids ...int) func() time.Duration {
	var clocks []int
	for _, pid := range pids {
		for _, entry := range list(pid, "task") {
			thread, _ := strconv.Atoi(entry.Name()) // Every entry is a number.
			event := unix.PerfEventAttr{Type: unix.PERF_TYPE_SOFTWARE, Config: unix.PERF_COUNT_SW_TASK_CLOCK, Bits: unix.PerfBitInherit}
			fd, err := unix.PerfEventOpen(&event, thread, -1, -1, unix.PERF_FLAG_FD_CLOEXEC)
			if errors.Is(err, unix.ESRCH) {
				continue
			}
			lab.Expect(err == nil, "opening the task clock, which needs CONFIG_PERF_EVENTS: %v", err)
			s.Defer(func() { _ = unix.Close(fd) }) // A perf event has nothing to flush.
			clocks = append(clocks, fd)
		}
	}
	return func() (total time.Duration) {
		for _, fd := range clocks {
			var count [8]byte
			_, err := unix.Read(fd, count[:])
			lab.Must(err)
			total += time.Duration(binary.NativeEndian.Uint64(count[:]))
		}
		return total
	}
}

// Memory returns a line of a process's status in bytes, such as "VmRSS", "RssAnon" or "VmHWM".
func Memory(pid int, line string) int {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	lab.Must(err)
	kibibytes, err := strconv.Atoi(strings.TrimSpace(between(string(status), line+":", "kB")))
	lab.Must(err)
	return kibibytes << 10
}

// Descriptors returns how many file descriptors a process has open.
func Descriptors(pid int) int { return len(list(pid, "fd")) }

func list(pid int, directory string) []os.DirEntry {
	entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/%s", pid, directory))
	lab.Must(err)
	return entries
}
