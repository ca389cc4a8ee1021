package soscmd

import (
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/terminal"
)

func TestBothSidesTypeAtOnceWithoutControlCharacters(t *testing.T) {
	var out strings.Builder
	s := &screen{env: &cli.Env{Out: &out}}
	s.typing(ownPrompt, keystrokes("fiw\x7fr\x1b[D"))
	s.show(terminal.Event{Kind: terminal.Text, Text: "where?\x1b[2J\u202e"})
	s.typing(ownPrompt, keystrokes("\x7fe\r"))
	s.show(terminal.Event{Kind: terminal.Text, Text: "stay\nthere", Whole: true})
	const want = "you: fiw\b \br\nemergency centre: where?[2J\nyou: ⌫e\nemergency centre: stay\nemergency centre: there\n"
	if out.String() != want {
		t.Errorf("got %q", out.String())
	}
}

func TestATestNeverPassesForHelp(t *testing.T) {
	var out strings.Builder
	s := &screen{env: &cli.Env{Out: &out}, wantsVideo: true}
	s.show(terminal.Event{Kind: terminal.Calling, Test: true, Warnings: []string{"a route is dead"}})
	s.show(terminal.Event{Kind: terminal.Answered})
	s.show(terminal.Event{Kind: terminal.Text, Text: "hi"})
	s.show(terminal.Event{Kind: terminal.Ended, Reason: terminal.Delivered})
	for _, want := range []string{"WARNING:  a route is dead\n", "NO VIDEO", "test echo: hi\n", "no call-taker has seen it"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in %s", want, &out)
		}
	}
}
