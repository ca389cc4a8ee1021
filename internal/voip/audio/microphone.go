package audio

import (
	"io"
	"os"
)

// A Microphone reads from the system's recorder, run as a child process.
type Microphone struct {
	device  *device
	packets chan []int16
	unread  []int16
}

// OpenMicrophone starts a program that writes raw s16le audio to its stdout.
//
// With no command it tries parec, arecord and rec. If one exits, at once or later, the next is started. A program that
// hangs is not replaced. OpenMicrophone does not wait for any of this, and fails only if a given command cannot be
// found.
func OpenMicrophone(command []string) (*Microphone, error) {
	m := &Microphone{device: newDevice(microphoneRole), packets: make(chan []int16)}
	if err := m.device.start(command, m.pump); err != nil {
		return nil, err
	}
	return m, nil
}

// Read blocks until it has filled samples. It fails once no program is left to
// try, and with [os.ErrClosed] after Close. One goroutine may read at a time.
//
// Audio that is not read waits and becomes delay, so let Read set the pace.
func (m *Microphone) Read(samples []int16) error {
	for len(samples) > 0 {
		if len(m.unread) == 0 {
			select {
			case m.unread = <-m.packets:
			case <-m.device.done:
				return m.device.err
			}
		}
		n := copy(samples, m.unread)
		samples, m.unread = samples[n:], m.unread[n:]
	}
	return nil
}

// Close kills the program and ends a blocked Read. It may be called again.
func (m *Microphone) Close() error {
	m.device.close()
	return nil
}

// pump hands over whole samples only, so that a program which dies in the middle
// of one does not turn its successor's audio into noise.
func (m *Microphone) pump(pipe *os.File, _ <-chan struct{}) {
	raw := make([]byte, packetSamples*bytesPerSample)
	for {
		n, err := io.ReadFull(pipe, raw)
		if n >= bytesPerSample {
			select {
			case m.packets <- decodeS16LE(raw[:n]):
			case <-m.device.stop:
				return
			}
		}
		if err != nil {
			return
		}
	}
}
