package audio

import "os"

// queuedWrites is 200 ms of packets: enough for a burst, and little delay.
const queuedWrites = 10

// A Speaker writes to the system's player, run as a child process.
type Speaker struct {
	device *device
	queue  chan []byte
}

// OpenSpeaker starts a program that reads raw s16le audio from its stdin.
// With no command it tries pacat, aplay and play, as [OpenMicrophone] describes.
func OpenSpeaker(command []string) (*Speaker, error) {
	s := &Speaker{device: newDevice(speakerRole), queue: make(chan []byte, queuedWrites)}
	if err := s.device.start(command, s.pump); err != nil {
		return nil, err
	}
	return s, nil
}

// Write queues a copy of samples and never blocks: when ten writes are waiting,
// the oldest is dropped. It fails once no program is left to try, and with
// [os.ErrClosed] after Close. It is safe for concurrent use.
func (s *Speaker) Write(samples []int16) error {
	select {
	case <-s.device.done:
		return s.device.err
	default:
	}
	raw := encodeS16LE(samples)
	for {
		select {
		case s.queue <- raw:
			return nil
		default:
		}
		select {
		case <-s.queue:
		default:
		}
	}
}

// Close kills the program without playing what is queued. It may be called again.
func (s *Speaker) Close() error {
	s.device.close()
	return nil
}

func (s *Speaker) pump(pipe *os.File, ended <-chan struct{}) {
	for {
		select {
		case raw := <-s.queue:
			if _, err := pipe.Write(raw); err != nil {
				return
			}
		case <-ended:
			return
		}
	}
}
