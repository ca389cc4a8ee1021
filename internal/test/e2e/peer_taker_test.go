package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/voip/audio"
	"github.com/emsvc/emsvc/terminal"
)

var ponaContact = regexp.MustCompile(`Contact: <(sip:\w{16,}@[^>]+)>`)

// baresip is a call-taker who answers calls to 911 at once.
type baresip struct {
	*lab.Process
	p       *peering
	control net.Conn
	events  *bufio.Reader
}

type baresipEvent struct {
	Type, Param string
	PeerURI     string
	RTCP        struct{ TX, RX struct{ Sent, Lost int } } `json:"rtcp_stats"`
}

// baresip starts a call-taker. The argument account holds account parameters, such as ";audio_codecs=PCMA".
func (p *peering) baresip(listen, account string) *baresip {
	h := p.outside
	lab.Must(audio.WriteWAV(h.File("voice.wav"), audio.Tone(lab.PSAPPitch, testenv.Timeout)))
	return p.baresipSaying(h.File("voice.wav"), listen, account)
}

func (p *peering) baresipSaying(voice, listen, account string) *baresip {
	host, _, err := net.SplitHostPort(listen)
	lab.Must(err)
	return p.baresipAs(fmt.Sprintf("<sip:911@%s>;regint=0;answermode=auto%s", net.JoinHostPort(host, "5060"), account), voice, listen)
}

func (p *peering) baresipAs(account, voice, listen string) *baresip {
	h := p.outside
	h.Write("config", peerFile("baresip.conf", map[string]string{"Listen": listen, "Voice": voice}))
	h.Write("accounts", account+"\n")
	b := &baresip{Process: p.start(h, "baresip", "-f", h.File(""), "-s"), p: p}
	p.awaitTCP(b.Process, "4444")
	lab.Must(h.Do(func() (err error) {
		b.control, err = net.Dial("tcp", "127.0.0.1:4444")
		return err
	}))
	p.Defer(func() { _ = b.control.Close() }) // baresip is killed as well.
	b.events = bufio.NewReader(b.control)
	b.do("reginfo", "")
	b.await("") // The response shows that baresip has accepted the connection, and will send events on it.
	return b
}

// do sends a command as a netstring.
func (b *baresip) do(command, parameters string) {
	text := fmt.Sprintf(`{"command":%q,"params":%q}`, command, parameters)
	_, err := fmt.Fprintf(b.control, "%d:%s,", len(text), text)
	lab.Must(err)
}

func (b *baresip) await(kind string) baresipEvent {
	lab.Must(b.control.SetReadDeadline(time.Now().Add(testenv.Timeout)))
	for {
		var size int
		_, err := fmt.Fscanf(b.events, "%d:", &size)
		lab.Expect(err == nil, "baresip did not tell %s: %v", kind, err)
		text := make([]byte, size+len(","))
		_, err = io.ReadFull(b.events, text)
		lab.Must(err)
		var event baresipEvent
		lab.Must(json.Unmarshal(text[:size], &event))
		if event.Type == kind {
			return event
		}
		lab.Expect(event.Type != "CALL_CLOSED", "baresip's call ended before %s: %s", kind, event.Param)
	}
}

// recording waits until the recording of the current call exceeds a size in bytes, and returns its path.
func (b *baresip) recording(size int64) (path string) {
	b.p.Await("baresip hears the caller", func() bool {
		dumps, err := filepath.Glob(b.p.outside.File("dump-*-dec.wav"))
		lab.Must(err)
		if dumps == nil {
			return false
		}
		path = dumps[0]
		info, err := os.Stat(path)
		return err == nil && info.Size() > size
	})
	return path
}

// talk waits until the caller has received 500 ms of audio and baresip 400 ms. It then ends the call, and checks baresip's
// recording.
func (b *baresip) talk(phone *lab.Phone, hangUp func()) {
	phone.Await(terminal.Answered)
	b.await("CALL_ESTABLISHED")
	lab.Port{Host: b.p.caller, Name: "eth0"}.AwaitSpeech(25)
	path := b.recording(2 * 8000 * 4 / 10)
	hangUp()
	b.await("CALL_CLOSED")
	phone.Await(terminal.Ended)
	lab.ExpectVoice("baresip", b.heard(path), lab.CallerPitch)
}

func (b *baresip) heard(path string) (samples []int16) {
	b.p.Await("baresip closes its recording", func() bool {
		samples, _ = audio.ReadWAV(path) // baresip writes the WAV header last.
		return len(samples) > 0
	})
	lab.Must(os.Remove(path))
	return samples
}

func (b *baresip) hangUp() { b.do("hangup", "") }

// contact returns the PONA's Contact in the last call that baresip received.
func (b *baresip) contact() string {
	found := ponaContact.FindAllStringSubmatch(b.Output(), -1)
	lab.Expect(found != nil, "baresip has seen no Contact of the PONA's")
	return found[len(found)-1][1]
}

// callAndCallBack checks the audio both ways in a call that baresip ends, and in a callback that the caller ends.
func (b *baresip) callAndCallBack(args ...string) {
	phone := b.p.dial(args...)
	b.talk(phone, b.hangUp)
	b.do("dial", b.contact())
	phone.Await(terminal.Callback)
	b.talk(phone, phone.Interrupt)
	phone.Succeed()
	heard := lab.ExpectVoice("the caller", phone.Heard(), lab.PSAPPitch)
	lab.Expect(heard > 600*time.Millisecond, "%v is too little for two calls", heard)
	expectNoText("baresip's log", b.Output(), "failed to decrypt")
}
