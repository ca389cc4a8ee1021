package e2e

import (
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestALocationURIOutlivesTheCallAndThePONA(t *testing.T) {
	for scheme, settings := range map[string]string{"http": "", "https": "certificate = \"web.pem\"\n"} {
		t.Run(scheme, func(t *testing.T) {
			withPeers(t, func(p *peering) {
				certificate := selfSigned("192.0.2.1")
				centre := p.outside.PSAP(lab.PSAPAddress)
				p.inside.Write("web.pem", certificate)
				p.startPONA("[http]\nlisten = \":8080\"\n" + settings + viaTrunk(routeTo(5060, "tcp")))
				phone, call := connect(p.Site, p.caller, centre, "--latitude", "40.0214", "--longitude", "-105.275")
				url, _ := locationURIs(call.Invite())
				base, token, _ := strings.Cut(url, "/location/")
				lab.Expect(base == scheme+"://192.0.2.1:8080", "the URL is %s", url)
				device, err := call.Device()
				lab.Must(err)
				callbackToken, _, _ := strings.Cut(strings.TrimPrefix(call.Contact(), "sip:"), "@")

				web := p.fetcher(p.outside, certificate)
				dereference := func() {
					for _, answer := range []string{
						web.fetch(url, pidfType, "", http.StatusOK), web.fetch(url, heldType, "", http.StatusOK), web.fetch(url, heldType, heldRequest(""), http.StatusOK),
					} {
						expectText("the location", answer, "RD>Pine Street<", "Unverified", "ContactURI>sip:192.0.2.1:5060<")
						expectNoText("the location", strings.ToUpper(answer), strings.ToUpper(token), strings.ToUpper(callbackToken), device.MAC, strings.ReplaceAll(device.MAC, "-", ""))
					}
				}
				dereference()
				// The first part is the connection's id, which anybody on the link can see.
				for _, wrong := range []string{token[:16], token[:16] + strings.Repeat("0", 32), token + "00", callbackToken, "x"} {
					web.fetch(base+"/location/"+wrong, heldType, "", http.StatusNotFound)
					web.fetch(base+"/location/"+wrong, heldType, heldRequest(""), http.StatusNotFound)
				}
				hangUp(phone, call)
				dereference()
				phone.Stop()
				p.pona.Stop()
				p.pona.Start()
				p.pona.AwaitReady()
				dereference()
				p.pona.ExpectCount("locations_served", 3)
			})
		})
	}
}

func TestOnlyTrustedPeersAskHELDAndLoST(t *testing.T) {
	const findFire = `<findService xmlns="urn:ietf:params:xml:ns:lost1" serviceBoundary="value"><location id="a" profile="geodetic-2d">
<Point xmlns="http://www.opengis.net/gml" srsName="urn:ogc:def:crs:EPSG::4326"><pos>39.7 -105</pos></Point></location>
<service>urn:service:sos.fire</service></findService>`
	withPeers(t, func(p *peering) {
		centre := p.outside.PSAP(lab.PSAPAddress)
		settings := httpTable + p.districts(routeTo(5060, "tcp"))
		p.startPONA(settings)
		p.knowDevices()
		_, call := connect(p.Site, p.caller, centre)
		url, _ := locationURIs(call.Invite())
		device, err := call.Device()
		lab.Must(err)

		trusted := p.fetcher(p.outside, "")
		for identifier, wanted := range map[string][]string{
			"<mac>" + device.MAC + "</mac>":     {"RD>Pine Street<", "<locationURI>" + url + "<"},
			"<uri>" + call.Contact() + "</uri>": {"RD>Pine Street<"},
			"<mac>02-00-00-00-07-01</mac>":      {"ROOM>701<"},
			`<ip v="4">198.51.100.9</ip>`:       {"ROOM>702<"},
			"<mac>02-00-00-00-07-02</mac>":      {"locationUnknown"},
			"<mac>00-00-00-00-00-00</mac>":      {"locationUnknown"},
			"":                                  {"locationUnknown"},
		} {
			expectText("the answer to "+identifier, trusted.fetch(servedAt+"/held", heldType, heldRequest(identifier), http.StatusOK), wanted...)
		}
		routed := func(service string) string {
			request := strings.Replace(heldRequest("<mac>02-00-00-00-07-01</mac>"), "<device",
				`<requestRoutingInformation xmlns="urn:ietf:params:xml:ns:geopriv:held:ri" service="urn:service:`+service+`"/><device`, 1)
			return trusted.fetch(servedAt+"/held", heldType, request, http.StatusOK)
		}
		expectText("the route", routed("sos.fire"), `"urn:service:sos.fire">`, "<dest>sip:fire@")
		expectText("the route", routed("sos.gas"), `"urn:service:sos" defaultRoute="true"`, "<dest>sip:psap@")
		expectText("the mapping", trusted.fetch(servedAt+"/lost", lostType, findFire, http.StatusOK), "<uri>sip:fire@", "posList")
		// The body is one byte over the limit, so that the server reads it all. Unread data could cause a TCP reset.
		trusted.fetch(servedAt+"/held", heldType, strings.Repeat(" ", 64<<10+1), http.StatusRequestEntityTooLarge)
		expectText("the answer", trusted.fetch(servedAt+"/lost", lostType, strings.Repeat("<a>", 1000), http.StatusOK), "badRequest")

		p.pona.Reload(peerPorts + strings.Replace(settings, `["192.0.2.2"]`, `["192.0.2.3", "2001:db8::/32"]`, 1))
		trusted.fetch(servedAt+"/held", heldType, heldRequest("<mac>"+device.MAC+"</mac>"), http.StatusForbidden)
		trusted.fetch(servedAt+"/lost", lostType, findFire, http.StatusForbidden)
		trusted.fetch(url, heldType, "", http.StatusOK)
		p.pona.AwaitCount("refused_http", 2)
	})
}

func TestKamailioAsksHELDAndLoST(t *testing.T) {
	for name, geolocationType := range map[string]int{"by value": 1, "by reference": 2} {
		t.Run(name, func(t *testing.T) {
			withPeers(t, func(p *peering) {
				police := p.outside.PSAP("192.0.2.2:5080")
				proxy := p.start(p.outside, "unshare", "--pid", "--kill-child", testenv.Program(t, "kamailio"), "-DD", "-E", "-m", "32", "-Y", ".", "-w", ".",
					"-f", p.outside.Write("esrp.cfg", peerFile("esrp.cfg", geolocationType)))
				p.awaitTCP(proxy, "5060")
				p.startPONA(httpTable + p.districts(routeTo(5060, "tcp")))
				p.knowDevices()
				p.dial()
				p.Await("Kamailio has asked", func() bool {
					lab.Expect(proxy.Running(), "Kamailio has exited:\n%s", proxy.Log())
					return strings.Contains(proxy.Log(), "by Geolocation")
				})
				url, _ := locationURIs(lab.Receive(p.Site, "the call that Kamailio has routed", police.Calls()).Invite())
				proxy.AwaitLog("by caller: 200 "+url, "dereferenced: 202", "RD>Pine Street<", "by address: 200 sip:police@",
					"by MAC and position: 200 sip:fire@192.0.2.2:5090 Denver Fire",
					"with warnings: 200 sip:psap@", "a stranger: 500 locationUnknown", "by Geolocation: 200 sip:police@")
				p.pona.ExpectCount("locations_served", uint64(geolocationType))
			})
		})
	}
}

func TestSIPpIsNotifiedOfAMove(t *testing.T) {
	subscribes := func(cseq, seconds int) script {
		return steps(requests("SUBSCRIBE", "[service]", "<sip:psap@192.0.2.2>;tag=psap", "<[service]>[peer_tag_param]", cseq,
			"Event: presence", "Expires: "+strconv.Itoa(seconds)), getsStatus(200), takes("NOTIFY"))
	}
	for _, transport := range []string{"udp", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			play(t, func(site *lab.Site) {
				host, caller := site.Host("pona"), site.Host("terminal")
				s := &sippSite{Site: site, t: t, outside: site.Outside(host)}
				centre := s.outside.PSAP(lab.PSAPAddress)
				pona := host.PONA(`ports = ["eth*"]` + lab.Address + lab.Routing + httpTable)
				for _, number := range []string{"301", "502"} {
					h := s.Host("relay" + number)
					s.Cable(h, "up", host, "eth"+number)
					s.Cable(caller, "eth"+number, h, "down")
					h.Relay(pona, room(number, "")).Await("is verified", isVerified)
				}
				lab.Must(caller.SetUp("eth502", false))
				_, call := connect(site, caller, centre)
				url, uri := locationURIs(call.Invite())
				sipp := s.sipp(5072, transport, steps(subscribes(1, 600), takes("NOTIFY"), subscribes(2, 60), subscribes(3, 0)), "-s", uri, lab.PONAAddress)
				sipp.await("NOTIFY", 1)
				lab.Must(caller.SetUp("eth502", true))
				lab.Must(caller.SetUp("eth301", false))
				sipp.finish()

				p := &peering{Site: site, t: t}
				for i, want := range [][]string{{"active;expires=5", "ROOM>301<"}, {"active;", "ROOM>502<"}, {"active;expires=5", "ROOM>502<"}, {"terminated;reason=timeout"}} {
					notify := sipp.await("NOTIFY", i+1)
					expectText("a NOTIFY", notify, want...)
					_, body, _ := strings.Cut(notify, "\r\n\r\n")
					expectValid(t, schemas[pidfType], body)
				}
				expectField(sipp.await("SIP/2.0 200", 2), "Expires", "60")
				expectText("the location", p.fetcher(s.outside, "").fetch(url, pidfType, "", http.StatusOK), "ROOM>502<")
				lab.Expect(pona.Count("calls_placed") == 1, "the call was made again")

				sipp = s.sipp(5074, transport, steps(subscribes(1, 600), takes("NOTIFY")), "-s", uri, lab.PONAAddress)
				sipp.await("NOTIFY", 1)
				pona.Stop()
				expectField(sipp.await("NOTIFY", 2), "Subscription-State", "terminated;reason=probation;retry-after=5")
			})
		})
	}
}
