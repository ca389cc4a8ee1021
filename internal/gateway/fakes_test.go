package gateway

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/gateway/lan"
	"github.com/emsvc/emsvc/terminal"
)

const (
	testTimeout    = 10 * time.Second
	callbackWindow = time.Hour
	phonePort      = 7
)

// journal records what a fake was asked to do. It panics at the entry that panicAt names.
type journal struct {
	mu      sync.Mutex
	entries []string
	panicAt string
}

func (j *journal) note(entry string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if entry == j.panicAt {
		j.panicAt = ""
		panic("a bug at " + entry)
	}
	j.entries = append(j.entries, entry)
}

func (j *journal) breakAt(entry string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.panicAt = entry
}

// take returns the entries since the last take, once every goroutine is waiting.
func (j *journal) take() []string {
	synctest.Wait()
	j.mu.Lock()
	defer j.mu.Unlock()
	entries := j.entries
	j.entries = nil
	return entries
}

func (j *journal) expect(t *testing.T, want ...string) {
	t.Helper()
	if got := j.take(); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

// fakeNetwork has every phone on one link and one port. A phone's MAC ends in the last byte of its address.
type fakeNetwork struct{ tasks []task.Task }

func macOf(address netip.Addr) chain.MAC { return chain.MAC{2, 0, 0, 0, 0, address.As4()[3]} }

func (fakeNetwork) IsRouted(netip.Addr) bool { return true }
func (fakeNetwork) Locate(address netip.Addr, _ bool) lan.Host {
	return lan.Host{MAC: macOf(address), Interface: "br0"}
}

func (fakeNetwork) FindAddress(_ context.Context, _ chain.MAC, last netip.Addr) (netip.Addr, bool) {
	return last, true
}
func (fakeNetwork) ReadTables() lan.Tables                   { return lan.Tables{} }
func (fakeNetwork) PortOf(lan.Tables, chain.MAC, string) int { return phonePort }
func (n fakeNetwork) Tasks() []task.Task                     { return n.tasks }
func (fakeNetwork) Refresh(lan.Tables)                       {}
func (fakeNetwork) Uplink() lan.Uplink                       { return lan.Uplink{Offered: true, ReachesPONA: true} }
func (fakeNetwork) Pages() <-chan lan.Page                   { return nil }
func (fakeNetwork) LinksFor(source chain.MAC, port int) []terminal.ProxyLink {
	return []terminal.ProxyLink{{Source: source, Port: port}}
}
func (fakeNetwork) Send(int, int, terminal.Frame, func(int, terminal.Frame)) error { return nil }

// fakeTerminal is a line's terminal. The test plays the PSAP through its channels.
type fakeTerminal struct {
	journal
	dir     string
	phone   terminal.Proxied
	until   time.Time
	events  chan terminal.Event
	packets chan []byte
}

func (f *fakeTerminal) emit(kinds ...terminal.Kind) {
	for _, kind := range kinds {
		f.events <- terminal.Event{Kind: kind}
	}
}

func (f *fakeTerminal) do(entry string) error {
	f.note(strings.TrimSpace(entry))
	return nil
}

func (f *fakeTerminal) Call(r terminal.Request) error { return f.do("call " + r.Dial + " " + r.Text) }
func (f *fakeTerminal) Answer()                       { f.note("answer") }
func (f *fakeTerminal) Hangup()                       { f.note("hangup") }
func (f *fakeTerminal) Events() <-chan terminal.Event { return f.events }
func (f *fakeTerminal) CallbackUntil() time.Time      { return f.until }
func (f *fakeTerminal) Close() error                  { return f.do("close") }
func (f *fakeTerminal) Packets() <-chan []byte        { return f.packets }
func (f *fakeTerminal) SendPacket(packet []byte)      { f.note("packet " + string(packet)) }
func (f *fakeTerminal) Type(text string) error        { return f.do("type " + text) }
func (f *fakeTerminal) Send(text string) error        { return f.do("send " + text) }
func (f *fakeTerminal) Press(keys string) error       { return f.do("press " + keys) }
func (*fakeTerminal) SpeakFor(terminal.Proxied)       {}
func (*fakeTerminal) Receive(int, terminal.Frame)     {}

// fakePhone is the incoming call, the dialog and the media of one phone, which has no real-time text.
type fakePhone struct {
	journal
	call            *Call
	ignoresCallback bool
	hungUp          chan struct{}
}

func (p *fakePhone) OpenMedia(call *Call) (Media, error) {
	p.call = call
	return p, nil
}

func (p *fakePhone) Answer() (Dialog, error) {
	p.note("answer")
	return p, nil
}

func (p *fakePhone) Send(_ context.Context, text string) error {
	p.note("text in the call: " + text)
	return nil
}

func (*fakePhone) Proceed() error               { return nil }
func (p *fakePhone) Ring()                      { p.note("ringing") }
func (p *fakePhone) StartEarlyMedia()           { p.note("early media") }
func (p *fakePhone) Cancelled() <-chan struct{} { return p.hungUp }
func (p *fakePhone) Done() <-chan struct{}      { return p.hungUp }
func (p *fakePhone) Hangup()                    { p.note("hangup") }
func (p *fakePhone) Play(packet []byte)         { p.note("play " + string(packet)) }
func (p *fakePhone) Press(keys string)          { p.note("press " + keys) }
func (*fakePhone) HasText() bool                { return false }
func (*fakePhone) Type(string) bool             { return false }
func (p *fakePhone) Close()                     { p.note("close media") }

// site is a gateway among fakes. It must be used in a synctest bubble.
type site struct {
	*Gateway
	phones    [3]*fakePhone // the last byte of a phone's address is its index
	terminals chan *fakeTerminal
}

func newSite(t *testing.T, dir string, tasks ...task.Task) *site {
	s := &site{terminals: make(chan *fakeTerminal, 8)}
	for i := range s.phones {
		s.phones[i] = &fakePhone{hungUp: make(chan struct{}, 1)}
	}
	open := func(dir string, phone terminal.Proxied, _ func(int, terminal.Frame) error) (Terminal, error) {
		f := &fakeTerminal{dir: dir, phone: phone, until: time.Now().Add(callbackWindow), events: make(chan terminal.Event, 8), packets: make(chan []byte, 8)}
		s.terminals <- f
		return f, nil
	}
	s.Gateway = Start(Config{StateDir: dir, Timeout: testTimeout, Log: slog.New(slog.DiscardHandler)}, Deps{fakeNetwork{tasks}, open})
	t.Cleanup(func() { _ = s.Close() })
	s.Attach("", fakeFront{s})
	return s
}

type fakeFront struct{ site *site }

func (f fakeFront) Ring(ctx context.Context, _ *Call, address netip.Addr) (Media, Dialog, error) {
	p := f.site.phones[address.As4()[3]]
	p.note("callback")
	if p.ignoresCallback {
		<-ctx.Done()
		return nil, nil, errors.New("no answer")
	}
	return p, p, nil
}

func (f fakeFront) SendText(_ context.Context, _ Caller, address netip.Addr, text string) error {
	f.site.phones[address.As4()[3]].note("text: " + text)
	return nil
}

func callerAt(index byte) Caller {
	address := netip.AddrFrom4([4]byte{10, 0, 0, index})
	return Caller{Target: "test.sos", Route: Direct, Transport: "udp", Address: address, Peer: netip.AddrPortFrom(address, 5060)}
}

// dial starts a phone's call.
func (s *site) dial(index byte) (*fakePhone, *fakeTerminal) {
	go s.Dial(callerAt(index), s.phones[index])
	return s.phones[index], <-s.terminals
}

// connect makes a call that is answered, and clears both journals.
func (s *site) connect(index byte) (*fakePhone, *fakeTerminal) {
	phone, psap := s.dial(index)
	psap.emit(terminal.Calling, terminal.Answered)
	phone.take()
	psap.take()
	return phone, psap
}

func (s *site) expectStates(t *testing.T, want ...lineState) {
	t.Helper()
	synctest.Wait()
	var got []lineState
	for _, l := range s.openLines() {
		got = append(got, l.state())
	}
	if !slices.Equal(got, want) {
		t.Errorf("the lines' states are %v, want %v", got, want)
	}
}

func (s *site) expectAlarm(t *testing.T, part string) {
	t.Helper()
	synctest.Wait()
	if alarms := s.Status().Alarms; !strings.Contains(strings.Join(alarms, "\n"), part) {
		t.Errorf("no alarm has %q: %q", part, alarms)
	}
}
