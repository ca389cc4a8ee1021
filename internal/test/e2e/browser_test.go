package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// These are WebDriver's code points for special keys.
const keyTab, keyEnter, keyEnd, keyLeft, keyDown = "\ue004", "\ue007", "\ue010", "\ue012", "\ue015"

// browser is Chromium on a host of the lab, driven through as much of W3C WebDriver as the tests need.
type browser struct {
	site    *lab.Site
	client  *http.Client
	session string
}

// clientOn returns an HTTP client that connects from a host.
func clientOn(h *lab.Host) *http.Client {
	return &http.Client{Transport: &http.Transport{
		DisableKeepAlives: true, ResponseHeaderTimeout: 4 * testenv.Timeout,
		DialContext: func(_ context.Context, _, address string) (net.Conn, error) { return h.Dial(address) },
	}}
}

func newBrowser(t testing.TB, s *lab.Site, h *lab.Host) *browser {
	const address = "127.0.0.1:9515"
	chromium := testenv.Program(t, "chromium")
	command := exec.Command(testenv.Program(t, "chromedriver"), "--port=9515")
	home := t.TempDir()
	command.Env = append(os.Environ(), "HOME="+home, "TMPDIR="+home)
	driver := h.StartCommand(command)
	s.Defer(func() { _ = syscall.Kill(-driver.PID(), syscall.SIGKILL) }) // The browser is in the same process group.
	s.Await("chromedriver listens", func() bool {
		conn, err := h.Dial(address)
		return err == nil && conn.Close() == nil
	})
	// The lab runs as root, under which Chromium has no sandbox.
	arguments, _ := json.Marshal([]string{
		"--headless", "--no-sandbox", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--disable-dev-shm-usage", "--hide-scrollbars", "--force-prefers-reduced-motion",
		"--user-data-dir=" + home,
		"--remote-debugging-pipe", // This makes the browser exit with the driver.
	})
	b := &browser{site: s, client: clientOn(h), session: "http://" + address + "/session"}
	capabilities := fmt.Sprintf(`{"capabilities": {"alwaysMatch": {"goog:loggingPrefs": {"browser": "SEVERE"}, "goog:chromeOptions": {"binary": %q, "args": %s}}}}`, chromium, arguments)
	b.session += "/" + drive[struct{ SessionID string }](b, "", json.RawMessage(capabilities)).SessionID
	b.resize(1440, 900)
	return b
}

// driverRequest is the body of most WebDriver commands.
type driverRequest struct {
	URL    string   `json:"url,omitempty"`
	Using  string   `json:"using,omitempty"`
	Value  string   `json:"value,omitempty"`
	Text   string   `json:"text,omitempty"`
	Type   string   `json:"type,omitempty"`
	Script string   `json:"script,omitempty"`
	Args   []string `json:"args,omitzero"`
}

// drive sends a WebDriver command: by POST if it has a body, and otherwise by GET.
func drive[Result any, Body driverRequest | json.RawMessage](b *browser, path string, body ...Body) Result {
	method := http.MethodGet
	text := []byte(nil)
	for _, body := range body {
		method = http.MethodPost
		text, _ = json.Marshal(body)
	}
	request, err := http.NewRequest(method, b.session+path, bytes.NewReader(text))
	lab.Must(err)
	response, err := b.client.Do(request)
	lab.Must(err)
	defer response.Body.Close()
	var answer struct{ Value json.RawMessage }
	lab.Must(json.NewDecoder(response.Body).Decode(&answer))
	lab.Expect(response.StatusCode == http.StatusOK, "%s %s: %.400s", path, text, answer.Value)
	var result Result
	lab.Must(json.Unmarshal(answer.Value, &result))
	return result
}

func (b *browser) visit(url string) { drive[struct{}](b, "/url", driverRequest{URL: url}) }

// evaluate returns the value of an expression, or of the promise that it gives.
func evaluate[Result any](b *browser, expression string, arguments ...string) Result {
	return drive[Result](b, "/execute/sync", driverRequest{Script: "return " + expression, Args: append([]string{}, arguments...)})
}

func devTools[Result any](b *browser, command, parameters string) Result {
	return drive[Result](b, "/goog/cdp/execute", json.RawMessage(fmt.Sprintf(`{"cmd": %q, "params": %s}`, command, parameters)))
}

func (b *browser) resize(width, height int) {
	devTools[struct{}](b, "Emulation.setDeviceMetricsOverride", fmt.Sprintf(`{"width": %d, "height": %d, "deviceScaleFactor": 1, "mobile": false}`, width, height))
}

// text returns the visible text of all elements that match a selector.
func (b *browser) text(selector string) string {
	return evaluate[string](b, `[...document.querySelectorAll(arguments[0])].filter(e => e.checkVisibility()).map(e => e.innerText).join("\n")`, selector)
}

// await waits until a selector shows all of some texts.
func (b *browser) await(selector string, wanted ...string) {
	poll := time.Tick(50 * time.Millisecond)
	deadline := time.Now().Add(testenv.Timeout)
	for {
		text := b.text(selector)
		lacking := slices.IndexFunc(wanted, func(want string) bool { return !strings.Contains(text, want) })
		if lacking < 0 {
			return
		} else if time.Now().After(deadline) {
			lab.Must(fmt.Errorf("%s lacks %q in %q, and the browser has logged %q", selector, wanted[lacking], text, b.errors()))
		}
		lab.Receive(b.site, selector, poll)
	}
}

func (b *browser) find(selector string) (path string) {
	return "/element/" + drive[struct {
		ID string `json:"element-6066-11e4-a52e-4f735466cecf"`
	}](b, "/element", driverRequest{Using: "css selector", Value: selector}).ID
}

func (b *browser) click(selector string) {
	drive[struct{}](b, b.find(selector)+"/click", driverRequest{})
}

func (b *browser) press(selector, keys string) {
	drive[struct{}](b, b.find(selector)+"/value", driverRequest{Text: keys})
}

// errors returns the errors of scripts, of the content security policy and of requests, since the last call.
func (b *browser) errors() (messages []string) {
	for _, entry := range drive[[]struct{ Message string }](b, "/se/log", driverRequest{Type: "browser"}) {
		messages = append(messages, entry.Message)
	}
	return messages
}

// screenshot saves the page in three views, if EMSVC_SCREENSHOTS names a folder.
func (b *browser) screenshot(name string) {
	folder := os.Getenv("EMSVC_SCREENSHOTS")
	if folder == "" {
		return
	}
	for _, view := range []struct {
		name, scheme  string
		width, height int
	}{{"phone", "light", 390, 1400}, {"dark", "dark", 1440, 900}, {"light", "light", 1440, 900}} {
		devTools[struct{}](b, "Emulation.setEmulatedMedia", fmt.Sprintf(`{"features": [{"name": "prefers-color-scheme", "value": %q}]}`, view.scheme))
		b.resize(view.width, view.height)
		b.awaitFrames()
		lab.Must(os.WriteFile(filepath.Join(folder, name+"-"+view.name+".png"), drive[[]byte, driverRequest](b, "/screenshot"), 0o600))
	}
}

func (b *browser) awaitFrames() {
	evaluate[float64](b, "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
}
