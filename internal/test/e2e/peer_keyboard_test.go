package e2e

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/voip/audio"
)

func (p *peering) pseudoTerminal() (keyboard, tty *os.File) {
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	lab.Must(err)
	lab.Must(unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(keyboard.Fd()), unix.TIOCGPTN)
	lab.Must(err)
	tty, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|syscall.O_NOCTTY, 0)
	lab.Must(err)
	p.Defer(func() { _, _ = tty.Close(), keyboard.Close() }) // There is nothing to flush.
	return keyboard, tty
}

func TestTypingOnATerminalNeedsNoEnter(t *testing.T) {
	withPeers(t, func(p *peering) {
		centre := p.outside.PSAP(lab.PSAPAddress)
		p.startPONA(lab.Routing)
		keyboard, tty := p.pseudoTerminal()
		mode := func() unix.Termios {
			mode, err := unix.IoctlGetTermios(int(tty.Fd()), unix.TCGETS)
			lab.Must(err)
			return *mode
		}
		was := mode()
		lab.Must(audio.WriteWAV(p.caller.File("voice.wav"), nil))
		cmd := installed("sos", "call", "112", "--state-dir", "sos", "--play", "voice.wav", "--record", "heard.wav")
		screen, err := os.Create(p.caller.File("screen"))
		lab.Must(err)
		defer screen.Close()
		// The lab would start sos in a background process group, where it does not read the keyboard.
		cmd.Stdin = tty
		cmd.Stdout = screen
		cmd.Dir = p.caller.File("")
		cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true, Pdeathsig: syscall.SIGKILL}
		lab.Must(p.caller.Do(cmd.Start))
		exited := make(chan error, 1)
		go func() { exited <- cmd.Wait() }()

		call := lab.Receive(p.Site, "the call", centre.Calls())
		lab.Must(call.TakeText())
		lab.Must(call.Answer(lab.PSAPPitch))
		p.Await("the screen shows the answer", func() bool { return strings.Contains(read(p.caller, "screen"), "answered") })
		press := func(keys, want string) {
			_, err := keyboard.WriteString(keys)
			lab.Must(err)
			p.Await(fmt.Sprintf("the PSAP reads %q", want), func() bool { return strings.Join(call.Typed(), "") == want })
		}
		press("h", "h")
		lab.Expect(mode().Lflag&unix.ECHO == 0, "the terminal still echoes")
		press("é\x1b[A\x7felp", "hé\belp") // with cursor up and backspace
		lab.Must(call.Type("where?"))
		p.Await("the screen shows both sides", func() bool {
			return strings.Contains(read(p.caller, "screen"), "hé\b \belp\nemergency centre: where?")
		})

		press("\x03", "hé\belp")
		lab.Receive(p.Site, "the hang-up", call.Ended())
		lab.Must(lab.Receive(p.Site, "sos to exit", exited))
		lab.Expect(mode() == was, "the terminal is left as %+v, not %+v", mode(), was)
	})
}
