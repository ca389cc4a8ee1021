package datapath

import (
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// lastCore is the core for single-core measurements. Cores are counted from the last, because the first tends to handle
// the interrupts.
const lastCore = 0

// onCore runs f on a thread that is pinned to one core. veth's softirqs then run on that core too.
func onCore(fromLast int, f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // It is never unlocked, so no other goroutine inherits the affinity.
		err := pinThread(fromLast)
		if err == nil {
			err = f()
		}
		done <- err
	}()
	return <-done
}

// cores lists the cores that the process may use. It is read before any thread has been pinned.
var cores = func() (numbers []int) {
	var allowed unix.CPUSet
	_ = unix.SchedGetaffinity(0, &allowed) // After an error the list is empty, and pinThread fails.
	for core := 0; len(numbers) < allowed.Count(); core++ {
		if allowed.IsSet(core) {
			numbers = append(numbers, core)
		}
	}
	return numbers
}()

func pinThread(fromLast int) error {
	if fromLast >= len(cores) {
		return fmt.Errorf("this needs %d cores, and has %d", fromLast+1, len(cores))
	}
	var one unix.CPUSet
	one.Set(cores[len(cores)-1-fromLast])
	return unix.SchedSetaffinity(0, &one)
}

// cpuClock is perf's task clock for one thread. Forwarding runs in softirqs on
// the sender's thread, which its POSIX clock omits under CONFIG_IRQ_TIME_ACCOUNTING.
type cpuClock struct{ fd int }

func openCPUClock() (cpuClock, error) {
	event := unix.PerfEventAttr{Type: unix.PERF_TYPE_SOFTWARE, Config: unix.PERF_COUNT_SW_TASK_CLOCK}
	fd, err := unix.PerfEventOpen(&event, 0, -1, -1, unix.PERF_FLAG_FD_CLOEXEC)
	return cpuClock{fd}, wrapError("opening the task clock, which needs CONFIG_PERF_EVENTS", err)
}

func (c cpuClock) Close() error { return unix.Close(c.fd) }

func (c cpuClock) time(f func() error) (time.Duration, error) {
	start, err := c.read()
	if err != nil {
		return 0, err
	}
	failure := f()
	end, err := c.read()
	return end - start, errors.Join(failure, err)
}

func (c cpuClock) read() (time.Duration, error) {
	var count [8]byte
	_, err := unix.Read(c.fd, count[:])
	return time.Duration(binary.NativeEndian.Uint64(count[:])), err
}
