package e2e

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/locdb"
)

// storeNodeReports fills a PONA's database with the reports of 100 buildings, each with a switch and 99 access points.
func storeNodeReports(pona *lab.Host) {
	lab.Must(os.Mkdir(pona.File("state"), 0o700))
	db, err := locdb.Open(pona.File("state/locations.db"))
	lab.Must(err)
	for building := range 100 {
		address := location.Location{
			Civic:    location.Civic{Country: "US", State: "CO", City: "Boulder", Street: "Pine Street", Number: fmt.Sprint(2000 + building), Building: fmt.Sprint("Hall ", building)},
			Position: location.Position{Latitude: new(40.025 + float64(building/10)/500), Longitude: new(-105.29 + float64(building%10)/300)},
		}
		core, path := chain.MAC{2, 0, 1, 0, byte(building), 0}, []locdb.Link{{Node: pona.Node, Port: 1, Medium: chain.MediumEthernet}}
		for i := range 100 {
			n, port := locdb.Node{Address: core}, locdb.Port{Number: 1, Name: "eth1", Medium: chain.MediumEthernet, Location: address}
			n.Address[5] = byte(i)
			n.Path = path
			if i > 0 {
				n.Path = append(slices.Clip(path), locdb.Link{Node: core, Port: 1, Medium: chain.MediumEthernet})
				port.Name = "wlan0"
				port.Medium = chain.MediumWiFi
				port.Location.Room = fmt.Sprint(100 + i)
				port.Location.Latitude = new(*address.Latitude + float64(i)/200_000)
				if i%10 > 0 { // Every tenth port has no floor, for the audit to find.
					port.Location.Floor = fmt.Sprint(1 + i/10)
				}
			}
			n.Ports = []locdb.Port{port}
			n.Seen = time.Now()
			n.Usual = n.Path[len(n.Path)-1:]
			db.Put(n)
		}
	}
	lab.Must(db.Close())
}

// BenchmarkConsole measures the console with 10,000 relays that are all unreachable, which gives it the most to show. Each figure is
// the median time in milliseconds, by the browser's clock, from an action to the end of the frame that shows the result.
func BenchmarkConsole(b *testing.B) {
	testenv.Root(b)
	testenv.Check(b, lab.Run(b.Context(), installed, func(s *lab.Site) {
		host, caller := s.Host("pona"), s.Host("terminal")
		s.Cable(host, "eth1", caller, "eth0")
		centre := s.Outside(host).PSAP(lab.PSAPAddress)
		storeNodeReports(host)
		pona := host.PONA("test_interval = \"1s\"\nports = [\"eth1\"]" + lab.Address + lab.Routing)
		pona.AwaitReady()
		page := newBrowser(b, s, host)
		page.visit(consoleURL)
		page.await("#sign-in", "Your key")
		page.press("#key", pona.ConsoleKey("desk", "viewer")+keyEnter)
		page.await(".reasons", "10000 relays do not answer", "and 99 relays below it", "No floor: 900")
		page.screenshot("large-overview")

		const frame = "await new Promise(done => requestAnimationFrame(() => setTimeout(done)))"
		times := map[string][]float64{}
		measure := func(name, action string) {
			times[name] = append(times[name], evaluate[float64](page,
				fmt.Sprintf("(async $ => { const start = performance.now(); %s; %s; return performance.now() - start })(s => document.querySelector(s))", action, frame)))
		}
		open := func(name string) {
			measure(name, fmt.Sprintf(`location.hash = "#/%s"; await new Promise(done => addEventListener("hashchange", done)); %s`, name, frame))
			if len(times[name]) == 1 {
				page.screenshot("large-" + name)
			}
		}
		for b.Loop() {
			open("nodes")
			measure("search", `$("[type=search]").value = "hall"; $("[type=search]").dispatchEvent(new Event("input"))`)
			page.await(".toolbar", "10,000 of 10,001 nodes")
			measure("scroll", `$(".tree").scrollTop = 300000`)
			measure("key", `$(".tree").dispatchEvent(new KeyboardEvent("keydown", {key: "End"}))`)
			open("map")
			measure("zoom", `$("[aria-label='Zoom in']").click()`)
			open("audit")

			page.visit(consoleURL + "#/nodes")
			drive[struct{}](page, "/refresh", driverRequest{})
			times["load"] = append(times["load"], evaluate[float64](page,
				fmt.Sprintf(`(async () => { while (!document.querySelector(".tree-row")) %s; return performance.now() })()`, frame)))
			page.visit(consoleURL + "#/")
			phone := caller.SOS("call", "112")
			times["call"] = append(times["call"], evaluate[float64](page, fmt.Sprintf(
				`(async () => { let since; while (!(since = document.querySelector(".live .elapsed"))) %s; return Date.now() - Date.parse(since.dataset.since) })()`, frame)))
			call := s.Answer(centre)
			s.AwaitAudio(call, 1)
			hangUp(phone, call)
			phone.Stop()
			s.Await("the call is off the wall", func() bool { return page.text(".call.live") == "" })
		}
		for name, all := range times {
			slices.Sort(all)
			b.ReportMetric(all[len(all)/2], name+"-ms")
		}
	}))
}
