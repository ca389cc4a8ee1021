package audio

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

// waitTimeout only bounds a test that is failing.
const waitTimeout = 20 * time.Second

// A machine is a PATH and an ALSA configuration of the test's own, so that no
// test reaches a real sound card or sound server.
type machine struct {
	t   *testing.T
	dir string
}

// newMachine has the given real programs, and no sound card yet.
func newMachine(t *testing.T, programs ...string) machine {
	t.Helper()
	m := machine{t, t.TempDir()}
	for _, name := range programs {
		if err := os.Symlink(testenv.Program(t, name), m.path(name)); err != nil {
			t.Fatal(err)
		}
	}
	m.write("alsa.conf", "")
	t.Setenv("PATH", m.dir)
	t.Setenv("ALSA_CONFIG_PATH", m.path("alsa.conf"))
	t.Setenv("AUDIODRIVER", "alsa")
	t.Setenv("AUDIODEV", "default")
	return m
}

func (m machine) path(name string) string { return filepath.Join(m.dir, name) }

func (m machine) write(name, content string) {
	m.t.Helper()
	if err := os.WriteFile(m.path(name), []byte(content), 0o700); err != nil {
		m.t.Fatal(err)
	}
}

func (m machine) script(name, body string) { m.write(name, "#!/bin/sh\n"+body+"\n") }

// soundCard makes ALSA's default device a file plugin with the given settings.
func (m machine) soundCard(settings string) {
	m.write("alsa.conf", "pcm.default { type file; slave.pcm { type null }; format raw; "+settings+" }")
}

// fifo makes a named pipe and opens it. Holding both ends, it never reads EOF.
func (m machine) fifo(name string) *os.File {
	m.t.Helper()
	if err := unix.Mkfifo(m.path(name), 0o600); err != nil {
		m.t.Fatal(err)
	}
	file, err := os.OpenFile(m.path(name), os.O_RDWR, 0)
	if err != nil {
		m.t.Fatal(err)
	}
	m.t.Cleanup(func() { _ = file.Close() })
	if err := file.SetReadDeadline(time.Now().Add(waitTimeout)); err != nil {
		m.t.Fatal(err)
	}
	return file
}

func (m machine) microphone(command ...string) *Microphone {
	m.t.Helper()
	microphone, err := OpenMicrophone(command)
	if err != nil {
		m.t.Fatal(err)
	}
	m.t.Cleanup(func() { _ = microphone.Close() })
	return microphone
}

func (m machine) speaker(command ...string) *Speaker {
	m.t.Helper()
	speaker, err := OpenSpeaker(command)
	if err != nil {
		m.t.Fatal(err)
	}
	m.t.Cleanup(func() { _ = speaker.Close() })
	return speaker
}

const noServer = "echo 'Connection refused' >&2; exit 1"

func TestMicrophoneFallsBackToARealRecorder(t *testing.T) {
	for _, program := range []string{"arecord", "rec"} {
		t.Run(program, func(t *testing.T) {
			m := newMachine(t, program)
			// The stray byte must not shift the next program's samples.
			m.script("parec", "printf x; "+noServer)
			tone := Tone(440, 5*time.Second)
			m.write("room", string(encodeS16LE(tone)))
			m.soundCard(fmt.Sprintf("file %q; infile %q", os.DevNull, m.path("room")))

			heard := make([]int16, sampleRate+7)
			if err := m.microphone().Read(heard); err != nil {
				t.Fatal(err)
			}
			if !slices.Equal(heard, tone[:len(heard)]) {
				t.Errorf("heard something else, with share %.3f", Share(heard, 440))
			}
		})
	}
}

func TestSpeakerFallsBackToARealPlayer(t *testing.T) {
	for _, program := range []string{"aplay", "play"} {
		t.Run(program, func(t *testing.T) {
			m := newMachine(t, program)
			m.script("pacat", noServer)
			room := m.fifo("room")
			m.soundCard(fmt.Sprintf("file %q", room.Name()))

			// The program that fails may take a write with it.
			speaker := m.speaker()
			for range 3 {
				if err := speaker.Write(Tone(440, time.Second)); err != nil {
					t.Fatal(err)
				}
			}
			played := make([]byte, sampleRate*bytesPerSample)
			if _, err := io.ReadFull(room, played); err != nil {
				t.Fatal(err)
			}
			if share := Share(decodeS16LE(played), 440); share < 0.99 {
				t.Errorf("the tone's share is %.3f", share)
			}
		})
	}
}

func TestNothingWorks(t *testing.T) {
	m := newMachine(t, "arecord", "aplay")
	m.script("parec", noServer)
	m.script("pacat", noServer)

	wantError(t, m.microphone().Read(make([]int16, 1)),
		"microphone", `parec (exit status 1, saying "Connection refused")`, "arecord (", "Unknown PCM", "rec (not installed)", "alsa-utils")

	speaker := m.speaker()
	if err := speaker.Write(make([]int16, 1)); err == nil {
		<-speaker.device.done
	}
	wantError(t, speaker.Write(nil),
		"speaker", `pacat (exit status 1, saying "Connection refused")`, "aplay (", "Unknown PCM", "play (not installed)", "alsa-utils")
}

func TestGivenCommand(t *testing.T) {
	m := newMachine(t, "printf")
	_, err := OpenMicrophone([]string{"absent"})
	wantError(t, err, "microphone", "absent")
	_, err = OpenSpeaker([]string{"absent"})
	wantError(t, err, "speaker", "absent")

	// No shell sees the arguments, and what was written before the end is read.
	microphone, heard := m.microphone("printf", "$X;*"), make([]int16, 2)
	if err := microphone.Read(heard); err != nil || string(encodeS16LE(heard)) != "$X;*" {
		t.Errorf("read %q, %v", encodeS16LE(heard), err)
	}
	wantError(t, microphone.Read(heard), "printf (exit status 0)")
}

func TestLongErrorOutputIsCut(t *testing.T) {
	m := newMachine(t)
	m.script("noisy", "printf '%099999d' 0 >&2; echo last words >&2")
	err := m.microphone("noisy").Read(make([]int16, 1))
	wantError(t, err, "last words")
	if err != nil && len(err.Error()) > 2*stderrBytes {
		t.Errorf("the error has %d bytes", len(err.Error()))
	}
}

func TestStuckPlayerLosesTheOldestAudio(t *testing.T) {
	m := newMachine(t, "cat")
	gate, room := m.fifo("gate"), m.fifo("room")
	m.script("stuck", `read line <"$1"; exec cat >"$2"`)
	speaker := m.speaker("stuck", gate.Name(), room.Name())

	const last = 3000
	for number := int16(1); number <= last; number++ {
		if err := speaker.Write(slices.Repeat([]int16{number}, packetSamples)); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := gate.WriteString("\n"); err != nil {
		t.Fatal(err)
	}
	raw, played := make([]byte, packetSamples*bytesPerSample), 0
	for ; decodeS16LE(raw)[0] != last; played++ {
		if _, err := io.ReadFull(room, raw); err != nil {
			t.Fatal(err)
		}
	}
	// A pipe cannot be smaller than a page, and the pump holds one more write.
	if most := os.Getpagesize()/len(raw) + 1 + queuedWrites; played > most {
		t.Errorf("%d packets were kept, want at most %d", played, most)
	}
}

// watch reads a process number, and returns a function that awaits its death.
func watch(t *testing.T, numbers io.Reader) (wantDead func()) {
	t.Helper()
	var pid int
	if _, err := fmt.Fscanln(numbers, &pid); err != nil {
		t.Fatal(err)
	}
	fd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = unix.PidfdSendSignal(fd, unix.SIGKILL, nil, 0)
		_ = unix.Close(fd)
	})
	return func() {
		t.Helper()
		ready, err := 0, error(unix.EINTR)
		for errors.Is(err, unix.EINTR) {
			ready, err = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(waitTimeout.Milliseconds()))
		}
		if ready != 1 {
			t.Errorf("process %d lives on (%v)", pid, err)
		}
	}
}

func TestCloseKillsTheWholeGroup(t *testing.T) {
	m := newMachine(t, "tail")
	pids := m.fifo("pids")
	m.script("wrapper", `tail -f /dev/null & echo $! >"$1"; wait`)

	microphone := m.microphone("wrapper", pids.Name())
	wantRecorderDead := watch(t, pids)
	blocked := make(chan error)
	go func() { blocked <- microphone.Read(make([]int16, 1)) }()

	speaker := m.speaker("wrapper", pids.Name())
	wantPlayerDead := watch(t, pids)
	if err := errors.Join(speaker.Write(Tone(440, time.Second)), microphone.Close(), speaker.Close()); err != nil {
		t.Fatal(err)
	}
	wantRecorderDead()
	wantPlayerDead()
	if read, write := <-blocked, speaker.Write(nil); !errors.Is(read, os.ErrClosed) || !errors.Is(write, os.ErrClosed) {
		t.Errorf("after Close, Read gives %v and Write gives %v", read, write)
	}
}

func TestChildDiesWithItsParent(t *testing.T) {
	const parentVariable = "EMSVC_TEST_AUDIO_PIDS"
	if pids := os.Getenv(parentVariable); pids != "" {
		t.Fatal(machine{t: t}.microphone("silent", pids).Read(make([]int16, 1)))
	}

	m := newMachine(t, "tail")
	pids := m.fifo("pids")
	m.script("silent", `echo $$ >"$1"; exec tail -f /dev/null >/dev/null 2>&1`)
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	parent := exec.CommandContext(t.Context(), self, "-test.run=^"+t.Name()+"$")
	parent.Env = append(os.Environ(), parentVariable+"="+pids.Name())
	if err := parent.Start(); err != nil {
		t.Fatal(err)
	}
	wantDead := watch(t, pids)
	if err := parent.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	_ = parent.Wait()
	wantDead()
}
