package e2e

import (
	"fmt"
	"image"
	"image/png"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/terminal"
)

const consoleURL = "http://" + lab.ConsoleAddress + "/"

// markup would create an element if a page failed to escape it.
const markup = "<img src=x onerror=alert(1)>"

// consoleSession is a [lab.Hospital] with a browser on its PONA's host.
type consoleSession struct {
	*browser
	*lab.Hospital
}

// TestConsole covers every page in one session, because a site and a browser are slow to start.
func TestConsole(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		h := s.Hospital("")
		d := consoleSession{newBrowser(t, s, h.PONA.Host), h}
		d.signIn()
		d.watchCall()
		d.readAlert()
		d.importSheet(t.TempDir())
		d.walkTree()
		d.expectEveryPageUsable()
		unexpected := slices.DeleteFunc(d.errors(), func(message string) bool { return strings.Contains(message, "/api/v1/places/") })
		lab.Expect(len(unexpected) == 0, "the browser has logged %q", unexpected)
		d.pullCable()
		d.losePONA()
		d.showTiles()
		d.PONA.Command("console", "revoke", "network-team").Succeed()
		d.await("#sign-in", "no longer watching")
	})
}

func (d consoleSession) open(page string) { d.click(fmt.Sprintf(`nav a[href="#/%s"]`, page)) }

func (d consoleSession) signIn() {
	d.visit(consoleURL)
	d.await("#sign-in", "Your key")
	d.press("#key", "emsvc_WRONG"+keyEnter)
	d.await("#sign-in-problem", "This key is wrong")
	d.screenshot("sign-in")
	d.errors() // This discards the logged refusal.
	d.visit(consoleURL)
	d.await("#sign-in", "Your key")
	d.press("#key", d.PONA.ConsoleKey("network-team", "administrator")+keyEnter)
	d.await(".verdict", "Yes, but")
	d.await(".figures", "9 of 9")
	d.await(".reasons", "No floor", "Coordinates that are swapped")
	d.screenshot("overview")
	d.open("audit")
	d.await("main", "East Clinic", "has no floor", "the longitude has the wrong sign")
	d.screenshot("audit")
	d.open("")
}

func (d consoleSession) watchCall() {
	phone, call := connect(d.site, d.Terminals["terminal"], d.PSAP)
	d.await(".call.live", "In progress", "Floor 3 · Room 301", "Main Hospital", "1619 Pine Street")
	d.await(".call.live .path", "Access point", "Relay", "PONA", "City Dispatch")
	size := evaluate[float64](d.browser, `parseFloat(getComputedStyle(document.querySelector(".call-place p")).fontSize)`)
	lab.Expect(size >= 72, "the room is written at %v px", size)
	expectText("the announcement", evaluate[string](d.browser, `document.getElementById("announcer").textContent`), "Room 301")
	d.screenshot("call")
	d.open("map")
	d.await("main", "City Dispatch", "University Police")
	d.await("#strip", "Room 301")
	d.screenshot("map")
	const picture = `document.querySelector("canvas").toDataURL()`
	d.awaitFrames()
	whole := evaluate[string](d.browser, picture)
	d.press("canvas", "+"+keyLeft)
	d.site.Await("keys move the map", func() bool { return evaluate[string](d.browser, picture) != whole })
	d.open("nodes")
	d.await(".tree-row.lit", d.Relays["ap"].Host.Node.String(), d.Relays["switch"].Host.Node.String(), d.PONA.Host.Node.String())
	lab.Expect(!strings.Contains(d.text(".tree-row.lit"), "Clinic"), "a node that is not on the path is lit")
	d.click(".tree-row.lit[aria-level='3']")
	d.await(".detail", "wlan0", "Room 301", "Calls go to City Dispatch")
	d.screenshot("nodes")
	d.open("calls")
	d.await("tbody", "In progress")
	hangUp(phone, call)
	phone.Stop()
	d.await("tbody", "Answered")

	other := d.Terminals["terminal-research"].SOS("call", "sos.fire")
	lab.Must(lab.Receive(d.site, "a call at the PSAP", d.PSAP.Calls()).Ring())
	other.Await(terminal.Ringing)
	other.Interrupt()
	d.await("tbody", "Not answered", "Research Wing", "University Police")
	d.screenshot("calls")
	d.click("tbody tr:last-child a")
	d.await("main", "Room 301", "Took the call", "Audio from the caller")
	d.screenshot("record")
	d.Terminals["terminal-clinic"].SOS("message", "112", "I cannot speak")
	d.await("#strip", "Emergency text: East Clinic · Floor 1 · Room 12")
}

func (d consoleSession) readAlert() {
	d.open("alerts")
	d.await("main", "No alert is active")
	d.PONA.Command("alerts", "issue", "--headline", "Gas leak in the East Clinic", "--instruction", "Leave by the north doors.", "--description", markup).Succeed()
	d.await(".alert", "Gas leak", "north doors", markup)
	d.screenshot("alerts")
}

func (d consoleSession) importSheet(folder string) {
	choose := func(sheet string) {
		path := filepath.Join(folder, "rooms.csv")
		lab.Must(os.WriteFile(path, []byte(sheet), 0o600))
		drive[struct{}](d.browser, d.find("#files")+"/clear", driverRequest{})
		d.press("#files", path)
		d.click("form.import > button")
	}
	d.open("import")
	d.await("main", "Preview the changes")
	choose("bssid,latitude,longitude\n02:00:00:00:a0:20,140,0\n")
	d.await("#outcome", "Nothing was imported", "rooms.csv row 2")

	choose("bssid,node,address,building,floor,room,latitude,longitude\n" +
		`02:00:00:00:a0:20,,"1701 Pine Street, Boulder, CO 80302",Car Park,1,,40.0216,-105.2738` + "\n" +
		"," + d.Relays["ap-pharmacy"].Host.Node.String() + `,"2040 Spruce Street, Boulder, CO 80302",East Clinic,1,` + markup + ",40.0205,-105.2697\n")
	d.await("#outcome", "1 added, 1 changed", "105.2738 → -105.2738", markup)
	d.screenshot("import")
	d.PONA.Command("locations", "set", "--bssid", "02:00:00:00:a0:20", "floor=2").Succeed()
	d.click("#apply")
	d.await("#outcome", "changed since the preview")
	d.click("form.import > button")
	d.await("#outcome", "2 → 1")
	d.click("#apply")
	d.await("#outcome", "Imported")
	expectText("the history", d.PONA.Command("locations", "history").Succeed(), "network-team at the console (import rooms.csv)")
	d.open("")
	d.await(".verdict", "Yes, everybody can")
	d.screenshot("well")
}

func (d consoleSession) walkTree() {
	d.open("nodes")
	d.await(".tree", markup)
	d.press(".tree", keyEnd)
	d.await(".detail", "Research Wing · Floor 2 · Room B27")
	d.press(".tree", keyLeft+keyLeft)
	d.await("[aria-selected=true][aria-expanded=false]", d.Relays["switch-research"].Host.Node.String())
	d.press("[type=search]", "clinic room 12"+keyTab+keyTab+keyDown)
	d.await(".toolbar", "1 of 10 nodes")
	d.await("[aria-selected=true]", "PONA")
}

// expectEveryPageUsable checks that each page fits a phone's width, names its controls for a screen reader, and escapes [markup].
func (d consoleSession) expectEveryPageUsable() {
	type accessibleNode struct {
		Ignored    bool
		Role, Name struct{ Value string }
	}
	d.resize(360, 740)
	defer d.resize(1440, 900)
	for _, page := range []string{"nodes", "map", "audit", "calls", "alerts", "import", ""} {
		d.open(page)
		d.awaitFrames()
		lab.Expect(evaluate[bool](d.browser, "document.documentElement.scrollWidth <= innerWidth"), "the page %q is wider than a phone", page)
		lab.Expect(evaluate[bool](d.browser, `!document.querySelector("main img")`), "the page %q took a name for markup", page)
		controls := 0
		for _, n := range devTools[struct{ Nodes []accessibleNode }](d.browser, "Accessibility.getFullAXTree", "{}").Nodes {
			control := slices.Contains([]string{"button", "link", "searchbox", "textbox", "checkbox", "combobox", "tree", "treeitem", "application", "image"}, n.Role.Value)
			lab.Expect(n.Ignored || !control || n.Name.Value != "", "the page %q has a %s without a name", page, n.Role.Value)
			if control && !n.Ignored {
				controls++
			}
		}
		lab.Expect(controls > 0, "the accessibility tree of the page %q has no controls", page)
	}
}

func (d consoleSession) pullCable() {
	clinic := d.Relays["switch-clinic"].Host
	lab.Must(clinic.SetUp("eth0", false))
	d.await(".verdict", "No, not everybody", "East Clinic")
	d.await(".reasons", "East Clinic, and 2 relays below it", "Tell people there to call from a mobile")
	d.screenshot("outage")
	lab.Must(clinic.SetUp("eth0", true))
}

// losePONA first freezes the PONA, which closes no connection, and then kills and restarts it.
func (d consoleSession) losePONA() {
	d.await(".verdict", "Yes, everybody can")
	d.PONA.Signal(syscall.SIGSTOP)
	d.await("#lost", "No contact with the PONA")
	d.await(".verdict", "Not known")
	d.screenshot("lost")
	d.PONA.Kill()
	d.PONA.Start()
	d.await("#pulse", "Live")
	lab.Expect(d.text("#lost") == "", "the warning outlasts its cause")
}

func (d consoleSession) showTiles() {
	var listener net.Listener
	lab.Must(d.PONA.Host.Do(func() (err error) { listener, err = net.Listen("tcp", "127.0.0.1:0"); return err }))
	var asked atomic.Pointer[string]
	tiles := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked.Store(&r.URL.Path)
		_ = png.Encode(w, image.NewGray(image.Rect(0, 0, 256, 256))) // An error means that the browser has gone.
	})}
	go func() { _ = tiles.Serve(listener) }() // Close ends it.
	defer tiles.Close()
	config, err := os.ReadFile(d.PONA.Config())
	lab.Must(err)
	d.PONA.Host.Write("pona.toml", fmt.Sprintf("%s\n[console]\ntiles = \"http://%s/{z}/{x}/{y}.png\"\ntiles_credit = \"Our own tiles\"\n", config, listener.Addr()))
	d.PONA.Signal(syscall.SIGHUP)
	d.PONA.AwaitCount("reloads", 1)
	d.open("map")
	drive[struct{}](d.browser, "/refresh", driverRequest{})
	d.await(".credit", "Our own tiles")
	d.site.Await("the map asks for a tile", func() bool { return asked.Load() != nil })
	var z, x, y int
	_, err = fmt.Sscanf(*asked.Load(), "/%d/%d/%d.png", &z, &x, &y)
	lab.Expect(err == nil && z > 12 && x>>(z-10) == 212 && y>>(z-10) == 387, "%s is no tile of Boulder, which is in 10/212/387", *asked.Load())
}
