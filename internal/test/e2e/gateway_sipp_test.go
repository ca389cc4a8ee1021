package e2e

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/gateway"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

const (
	sippPhone   = "<sip:4301@[local_ip]>;tag=[call_number]"
	sessionHead = "v=0\no=- 1 1 IN IP4 [local_ip]\ns=-\nc=IN IP4 [local_ip]\nt=0 0\nm=audio 7000 RTP/AVP 0"
	audioOffer  = "Content-Type: application/sdp\n\n" + sessionHead
)

func dials(uri string, lines ...string) script {
	return steps(requests("INVITE", uri, sippPhone, "<"+uri+">", 1, lines...), mayGet(100), mayGet(180), mayGet(183))
}

func inCall(method string, cseq int, lines ...string) script {
	return requests(method, "sip:10.0.0.1", sippPhone, "<sip:911@10.0.0.1>[peer_tag_param]", cseq, lines...)
}

var connected = steps(getsStatus(200), inCall("ACK", 1))

// sippPhone runs a SIPp script from a host. It makes one call, unless the arguments say otherwise.
func (o *office) sippPhone(h *lab.Host, address string, scenario script, args ...string) *lab.Process {
	return (&peering{t: o.t}).start(h, "sipp", slices.Concat([]string{
		lab.GatewayAddress, "-sf", h.Write(fmt.Sprint(time.Now().UnixNano(), ".xml"), scenarioOf(scenario)), "-i", address, "-m", "1", "-r", "1000",
		"-nostdin", "-nd", "-default_behaviors", "abortunexp", "-trace_msg", "-message_file", "sipp.trace",
	}, args)...)
}

// mediaPort opens a port that a script's SDP names.
func (o *office) mediaPort(h *lab.Host, port int) (conn *net.UDPConn) {
	lab.Must(h.Do(func() (err error) {
		conn, err = net.ListenUDP("udp", &net.UDPAddr{Port: port})
		return err
	}))
	o.Defer(func() { _ = conn.Close() })
	return conn
}

func TestGatewayLeadsOnlyToHelp(t *testing.T) {
	inOffice(t, "", []string{"--number", "5555"}, func(o *office) {
		for uri, service := range map[string]string{
			"urn:service:sos.fire": "sos.fire", "tel:911;phone-context=+1": "sos", "sip:0112@example.test;user=phone": "sos", "sip:5555@10.0.0.1": "sos",
		} {
			phone := o.sippPhone(o.desk.Host, "10.0.0.21", steps(dials(uri, audioOffer), connected,
				inCall("REFER", 2, "Refer-To: <sip:5550100@10.0.0.21>"), getsStatus(405), inCall("BYE", 3), getsStatus(200)))
			call := o.Answer(o.PSAP)
			expectText("the INVITE", call.Invite(), "INVITE urn:service:"+service+" SIP")
			phone.Succeed()
			lab.Receive(o.Site, "the hang-up", call.Ended())
		}
		for _, uri := range []string{"sip:5550100@10.0.0.1", "tel:+13035550911", "urn:service:counseling", "sip:alice@192.0.2.2"} {
			o.sippPhone(o.desk.Host, "10.0.0.21", steps(dials(uri, audioOffer), getsStatus(404))).Succeed()
		}
		o.sippPhone(o.desk.Host, "10.0.0.21", steps(dials("sip:911@10.0.0.1", strings.Replace(audioOffer, "AVP 0", "AVP 18", 1)), getsStatus(488))).Succeed()

		o.gateway.Stop()
		o.Relay.Host.Gateway("--phones", "10.9.0.0/16")
		o.sippPhone(o.desk.Host, "10.0.0.21", steps(dials("sip:911@10.0.0.1", audioOffer), getsStatus(503))).Succeed()
		lab.Expect(len(o.PSAP.Calls()) == 0, "a refused call reached the PSAP")
	})
}

func TestGatewayHandsACallBackWithoutAPONA(t *testing.T) {
	inOffice(t, "", []string{"--timeout", "300ms"}, func(o *office) {
		o.PONA.Kill()
		o.sippPhone(o.desk.Host, "10.0.0.21", steps(dials("sip:911@10.0.0.1", audioOffer), getsStatus(503))).Succeed()
		status := o.Relay.Host.Start("sos", "gateway", "status", "--state-dir", o.Relay.Host.File("sos"))
		status.Wait() // The exit status varies, since the gateway may have lost its uplink by now.
		expectText("the status", status.Output(), "ALARM: a call found no PONA", "calls_without_pona")
		for _, flag := range []string{"--pbx=pbx.test", "--prefix=9a", "--listen=5060"} {
			lab.Expect(o.Relay.Host.Start("sos", "gateway", flag).Wait() == 2, "%s is taken", flag)
		}
	})
}

func TestGatewayTakesATextInPlaceOfACall(t *testing.T) {
	inOffice(t, "", []string{"--timeout", "2s"}, func(o *office) {
		textsFrom := func(port int, uri, text string, status int) *lab.Process {
			message := strings.Replace(requests("MESSAGE", uri, sippPhone, "<"+uri+">", 1, plainText(text)), ownContact+"\n", "", 1)
			return o.sippPhone(o.desk.Host, "10.0.0.21", steps(message, getsStatus(status)), "-p", fmt.Sprint(port))
		}
		texts := func(uri, text string, status int) *lab.Process { return textsFrom(5060, uri, text, status) }
		texts("sip:5550100@10.0.0.1", "hello", 404).Succeed()
		texts("sip:911@10.0.0.1", "cannot talk", 200).Succeed()
		message := lab.Receive(o.Site, "the text", o.PSAP.Messages())
		expectText("the text", message.Invite(), "MESSAGE urn:service:sos", "cannot talk")
		lab.ExpectPhone(message, o.desk, "301")

		phone := scriptedPhone(o.desk.Host, "10.0.0.21", "4301")
		call := dialFrom(phone, "sip:911@"+lab.GatewayAddress)
		taken := o.Answer(o.PSAP)
		o.AwaitAudio(call, 5)
		outcome, err := phone.Message("sip:911@"+lab.GatewayAddress, "in the cupboard")
		lab.Must(err)
		lab.Expect(lab.Receive(o.Site, "the answer", outcome) == 202, "a text in a call was refused")
		expectText("the text", lab.Receive(o.Site, "the second text", o.PSAP.Messages()).Invite(), "in the cupboard", taken.Header("Call-ID"))
		lab.Must(taken.Hangup())
		lab.Receive(o.Site, "the hang-up", call.Ended())
		phone.Close()

		o.PSAP.Close()
		placed := o.PONA.Count("calls_placed")
		const perSource = 4
		var stuck []*lab.Process
		for i := range perSource {
			stuck = append(stuck, textsFrom(5061+i, "sip:911@10.0.0.1", "anybody?", 202))
		}
		for _, text := range stuck {
			text.Succeed()
		}
		phone = scriptedPhone(o.desk.Host, "10.0.0.21", "4301")
		dialFrom(phone, "sip:911@"+lab.GatewayAddress)
		o.PONA.AwaitCount("calls_placed", placed+perSource+1)
		phone.Close()

		o.PONA.Kill()
		texts("sip:911@10.0.0.1", "anybody?", 503).Succeed()
	})
}

func TestGatewayPassesTextAndAClaim(t *testing.T) {
	const body = "Geolocation: <cid:where@phone>\nContent-Type: multipart/mixed;boundary=part\n\n" +
		"--part\nContent-Type: application/sdp\n\n" + sessionHead + "\nm=text 7002 RTP/AVP 98\na=rtpmap:98 t140/1000\n\n" +
		"--part\nContent-Type: application/pidf+xml\nContent-ID: <where@phone>\n\n" +
		`<presence xmlns="urn:ietf:params:xml:ns:pidf" entity="pres:a@b"><tuple id="t"><status><geopriv xmlns="urn:ietf:params:xml:ns:pidf:geopriv10">` +
		`<location-info><civicAddress xmlns="urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr"><country>US</country><A3>Denver</A3><ROOM>12</ROOM>` +
		"</civicAddress></location-info></geopriv></status></tuple></presence>\n--part--"
	inOffice(t, "", nil, func(o *office) {
		pad := o.mediaPort(o.desk.Host, 7002)
		phone := o.sippPhone(o.desk.Host, "10.0.0.21", steps(dials("sip:911@10.0.0.1", body), connected,
			inCall("INFO", 2, "Content-Type: application/dtmf-relay\n\nSignal=5\nDuration=160"), getsStatus(200), takes("BYE")))
		call := lab.Receive(o.Site, "the call", o.PSAP.Calls())
		lab.ExpectPhone(call, o.desk, "301")
		expectText("the INVITE", call.Invite(), "The phone claims, unverified, to be at", "Denver")
		lab.Must(call.TakeText())
		lab.Must(call.Answer(lab.PSAPPitch))

		var ports [][]string
		o.Await("the phone is answered", func() bool {
			trace, _ := os.ReadFile(o.desk.Host.File("sipp.trace")) // The file may not exist yet.
			ports = regexp.MustCompile(`m=text (\d+)`).FindAllStringSubmatch(string(trace), -1)
			return len(ports) > 1 && strings.Contains(string(trace), "CSeq: 2 INFO")
		})
		packet := binary.BigEndian.AppendUint64([]byte{0x80, 98, 0, 1}, 1)
		_, err := pad.WriteToUDPAddrPort(append(packet, "cannot talk"...), netip.MustParseAddrPort("10.0.0.1:"+ports[1][1]))
		lab.Must(err)
		o.Await("the PSAP reads the caller", func() bool { return strings.Join(call.Typed(), "") == "cannot talk" })

		lab.Must(call.Type("help is coming"))
		lab.Must(pad.SetReadDeadline(time.Now().Add(testenv.Timeout)))
		for read, buffer := "", make([]byte, 1500); !strings.Contains(read, "help is coming"); {
			n, err := pad.Read(buffer)
			lab.Must(err)
			read += string(buffer[len(packet):n])
		}
		lab.Must(call.Hangup())
		phone.Succeed()
	})
}

func TestGatewayFloodsStopNoOtherPhone(t *testing.T) {
	inOffice(t, "", nil, func(o *office) {
		// Each flood comes from an address of its own, so that none hides another.
		noisy := o.Plug(o.Host("noisy"), "room302", "10.0.0.66/24")
		noisy.AddAddress("10.0.0.67/24")
		forever := []string{"-m", "1000000", "-l", "100000", "-r", "500", "-message_file", "/dev/null"}
		o.sippPhone(noisy.Host, "10.0.0.66", steps(
			sends("INVITE sip:911@10.0.0.1 SIP/2.0", "Via: SIP/2.0/UDP", "Call-ID: [call_id]", "CSeq: many INVITE"),
			sends("INVITE sip:911@[local_ip]:port SIP/9", "From: <<<", "Call-ID: [call_id]")), forever...)
		o.sippPhone(noisy.Host, "10.0.0.67", requests("INVITE", "sip:911@10.0.0.1", sippPhone, "<sip:911@10.0.0.1>", 1, audioOffer), forever...)
		awaitGatewayCount(o.gateway, "refused_sip", 50)
		awaitGatewayCount(o.gateway, "refused_too_many", 50)
		awaitGatewayCount(o.gateway, "excess_sip", 200)
		const callsPerSource = 4
		for range callsPerSource {
			lab.ExpectPlace(lab.Receive(o.Site, "the flood's share", o.PSAP.Calls()), "3", "302")
		}

		call := o.phoneAt("10.0.0.21", "").call(o.PSAP, "911")
		lab.ExpectPhone(call, o.desk, "301")
		status := o.gateway.Await("answers", func(gateway.Status) bool { return true })
		lab.Expect(status.Counters["calls_placed"] == 8+1 && len(o.PSAP.Calls()) == 0, "the flood got more than its share: %+v", status)
	})
}

func TestGatewayCarriesManyPhonesAtOnce(t *testing.T) {
	inOffice(t, "", []string{"--pbx", "10.0.0.21"}, func(o *office) {
		const phones = 50
		invite := dials("sip:911@10.0.0.1", "Emsvc-Phone: 10.7.0.[call_number]", audioOffer)
		sipp := o.sippPhone(o.desk.Host, "10.0.0.21", steps(invite, connected, takes("BYE")), "-m", fmt.Sprint(phones))
		devices := map[string]func() error{}
		for range phones {
			call := o.Answer(o.PSAP)
			device, err := call.Device()
			lab.Must(err)
			devices[device.MAC] = call.Hangup
		}
		lab.Expect(len(devices) == phones && o.PONA.Count("calls_waited_source") == 0, "the PONA saw %d phones, or made one wait", len(devices))
		awaitGatewayCount(o.gateway, "calls_answered", phones)
		for _, hangUp := range devices {
			lab.Must(hangUp())
		}
		sipp.Succeed()
	})
}
