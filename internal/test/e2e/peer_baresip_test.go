package e2e

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/terminal"
)

// baresipProfile is for a call without a proxy: baresip knows no service URN, and reads no multipart offer.
const baresipProfile = "number = \"911\"\nbody = \"sdp\""

func TestBaresipTalksAndCallsBack(t *testing.T) {
	for name, c := range map[string]struct{ transport, account, srtp, says string }{
		"mu-law":           {"tcp", ";audio_codecs=PCMU", "never", "decoder: PCMU"},
		"A-law over UDP":   {"udp", ";audio_codecs=PCMA", "never", "decoder: PCMA"},
		"mu-law with SRTP": {"tcp", ";audio_codecs=PCMU;mediaenc=srtp-mand", "required", "SRTP is Enabled"},
		"A-law with SRTP":  {"tcp", ";audio_codecs=PCMA;mediaenc=srtp-mand", "required", "SRTP is Enabled"},
	} {
		t.Run(name, func(t *testing.T) {
			withPeers(t, func(p *peering) {
				taker := p.baresip(lab.PSAPAddress, c.account)
				p.startPONA(viaTrunk("sip:192.0.2.2;transport="+c.transport, baresipProfile, `srtp = "`+c.srtp+`"`))
				taker.callAndCallBack()
				lab.Expect(strings.Count(taker.Output(), c.says) >= 2, "baresip did not say %q in both calls:\n%s", c.says, taker.Output())
				// With SRTP too, baresip sends its first and last RTCP in the clear.
				refused := p.pona.Count("refused_rtp")
				lab.Expect(refused == 0 || c.srtp == "required" && refused <= 4, "the PONA refused %d of baresip's packets", refused)
			})
		})
	}
}

func TestBaresipIsReachedThoughItReadsNoMultipart(t *testing.T) {
	withPeers(t, func(p *peering) {
		taker := p.baresip(lab.PSAPAddress, "")
		p.startPONA(viaTrunk("sip:192.0.2.2;transport=tcp", `number = "911"`))
		taker.callAndCallBack()
		lab.Expect(p.pona.Count("locations_refused") > 0, "no alarm says that the call went without its location")
	})
}

func TestBaresipGetsKeysAndReports(t *testing.T) {
	withPeers(t, func(p *peering) {
		taker := p.baresip(lab.PSAPAddress, ";audio_codecs=PCMA;mediaenc=srtp-mand")
		p.startPONA(viaTrunk("sip:192.0.2.2:5060", baresipProfile, `srtp = "required"`))
		phone := p.dial("--keys", "11#9")
		keys := ""
		for range 4 {
			keys += taker.await("CALL_DTMF_START").Param
		}
		lab.Expect(keys == "11#9", "baresip got the keys %q", keys)
		taker.do("sndcode", "7")
		lab.Expect(phone.Await(terminal.Digits).Text == "7", "the caller got another key")

		report := taker.await("CALL_RTCP").RTCP
		lab.Expect(report.RX.Sent > 0 && report.TX.Lost == 0, "baresip reads the report as %+v", report)
	})
}

func TestBaresipHearsItsOwnG722PassedThrough(t *testing.T) {
	if os.Getenv("EMSVC_MIRROR") != "" { // This is the child process, in the terminal's namespace.
		echoG722(t)
		return
	}
	withPeers(t, func(p *peering) {
		run(t, p.outside, "sox -n -r 16000 -b 16 wide.wav synth 30 sine 1000 vol 0.3")
		p.kamailio()
		taker := p.baresipSaying(p.outside.File("wide.wav"), "192.0.2.2:5070", ";audio_codecs=G722/16000/1")
		p.startPONA(viaTrunk("sip:192.0.2.2:5060"))
		self, err := os.Executable()
		lab.Must(err)
		mirror := exec.Command(self, "-test.run", "^"+t.Name()+"$")
		mirror.Env = append(os.Environ(), "EMSVC_BIN="+binaries, "EMSVC_MIRROR=1")
		phone := p.caller.StartCommand(mirror)
		taker.await("CALL_ESTABLISHED")
		path := taker.recording(2 * 16000 * 4 / 10)
		taker.hangUp()
		phone.Succeed()
		lab.ExpectVoice("baresip", taker.heard(path), lab.PSAPPitch)
	})
}

// echoG722 is a program that uses the terminal library. It has no G.722 codec, so it sends back the packets that it receives.
func echoG722(t *testing.T) {
	phone, err := terminal.Open(terminal.Config{Codecs: []terminal.Codec{{PayloadType: 9, Encoding: "G722/8000"}}})
	testenv.Check(t, err)
	defer phone.Close()
	testenv.Check(t, phone.Call(terminal.Request{Dial: "112"}))
	for {
		select {
		case packet := <-phone.Packets():
			phone.SendPacket(packet)
		case event := <-phone.Events():
			if event.Kind == terminal.Ended {
				return
			} else if event.Kind == terminal.Answered && event.Codec != "G722/8000" {
				t.Fatalf("the codec is %q", event.Codec)
			}
		}
	}
}
