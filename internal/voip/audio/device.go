package audio

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
)

// These flags select raw signed 16-bit little-endian mono at 8000 Hz with short buffers, for each family of programs.
const (
	pulseFlags = "--raw --format=s16le --rate=8000 --channels=1 --latency-msec=40"
	alsaFlags  = "-q -t raw -f S16_LE -r 8000 -c 1 --period-time=20000 --buffer-time=80000"
	soxFlags   = "-q --buffer 1024 -t raw -e signed-integer -b 16 -L -r 8000 -c 1 -"

	installAdvice = "check the sound card, and install pulseaudio-utils (for PulseAudio or PipeWire), alsa-utils or sox"
)

// A role is what differs between the microphone and the speaker.
type role struct {
	name      string
	direction direction
	defaults  []string // command lines, best first
}

var (
	microphoneRole = role{"microphone", fromChild, []string{"parec " + pulseFlags, "arecord " + alsaFlags, "rec " + soxFlags}}
	speakerRole    = role{"speaker", toChild, []string{"pacat " + pulseFlags, "aplay " + alsaFlags, "play " + soxFlags}}
)

// A device runs programs one after another, each until it ends.
type device struct {
	role     role
	stop     chan struct{}
	stopOnce sync.Once
	done     chan struct{}
	err      error // why no program runs any more; read it only after done
}

func newDevice(role role) *device {
	return &device{role: role, stop: make(chan struct{}), done: make(chan struct{})}
}

// start runs command in the background, or the role's defaults if it is empty.
func (d *device) start(command []string, move pump) error {
	if len(command) > 0 {
		if _, err := exec.LookPath(command[0]); err != nil {
			return fmt.Errorf("%s: %w", d.role.name, err)
		}
		go d.runInTurn([][]string{command}, move, "check the command")
		return nil
	}
	var commands [][]string
	for _, line := range d.role.defaults {
		commands = append(commands, strings.Fields(line))
	}
	go d.runInTurn(commands, move, installAdvice)
	return nil
}

func (d *device) runInTurn(commands [][]string, move pump, advice string) {
	defer close(d.done)
	var outcomes []string
	for _, command := range commands {
		err := runChild(command, d.role.direction, move, d.stop)
		select {
		case <-d.stop:
			d.err = fmt.Errorf("%s: %w", d.role.name, os.ErrClosed)
			return
		default:
		}
		if errors.Is(err, exec.ErrNotFound) {
			err = errors.New("not installed")
		}
		outcomes = append(outcomes, fmt.Sprintf("%s (%v)", command[0], err))
	}
	d.err = exhaustedError{fmt.Sprintf("no working %s: %s", d.role.name, advice), strings.Join(outcomes, ", ")}
}

type exhaustedError struct{ brief, outcomes string }

func (e exhaustedError) Error() string { return e.brief + "; tried " + e.outcomes }

// Brief returns the text of a device's error without the output of the programs that were tried.
func Brief(err error) string {
	if exhausted, ok := errors.AsType[exhaustedError](err); ok {
		return exhausted.brief
	}
	return err.Error()
}

// close returns once the program is gone.
func (d *device) close() {
	d.stopOnce.Do(func() { close(d.stop) })
	<-d.done
}
