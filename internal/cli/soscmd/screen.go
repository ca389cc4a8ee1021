package soscmd

import (
	"encoding/json"
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"
	"unicode"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/terminal"
)

const ownPrompt, theirPrompt, testPrompt = "you: ", "emergency centre: ", "test echo: "

// screen shows events, and both sides' text as it is typed. It ignores write errors, since a broken output must not
// end the call.
type screen struct {
	env               *cli.Env
	autoAnswer        bool
	wantsVideo, video bool
	test, callback    bool
	failed            bool   // an error message will say how the call ended
	prompt            string // of the line that is being typed on, if any
	typed             int    // characters on it
}

var statusTexts = map[string]string{
	"waiting":         "the network is busy: you are in line, do not hang up",
	"queued":          "you are in the emergency centre's queue: do not hang up",
	"rerouting":       "trying another route to the emergency centre",
	"retrying":        "no emergency centre answers so far; still trying. IF YOU CAN, CALL FOR HELP ANOTHER WAY TOO",
	"held":            "you are on hold: do not hang up",
	"resumed":         "the hold is over",
	"transferring":    "you are being transferred: do not hang up",
	"transferred":     "you have been transferred",
	"transfer-failed": "you could not be transferred",
	"text-failed":     "YOUR TEXT HAS NOT REACHED THE EMERGENCY CENTRE",
}

// stripControls removes the characters with which a text from the network could control the user's terminal.
func stripControls(text string) string {
	return strings.Map(func(r rune) rune {
		if r == '\t' {
			return ' '
		} else if unicode.IsControl(r) && r != '\n' && r != '\b' || unicode.Is(unicode.Bidi_Control, r) {
			return -1
		}
		return r
	}, text)
}

func oneLine(text string) string {
	return strings.NewReplacer("\n", " ", "\b", "").Replace(stripControls(text))
}

// escapes matches the sequences that cursor and function keys send.
var escapes = regexp.MustCompile(`\x1b(\[[0-9;]*|O)?[A-Za-z~]?`)

// keystrokes turns what a keyboard sends into text.
func keystrokes(keys string) string {
	return stripControls(strings.NewReplacer("\x7f", "\b", "\r\n", "\n", "\r", "\n").Replace(escapes.ReplaceAllString(keys, "")))
}

func (s *screen) write(text string) { _, _ = io.WriteString(s.env.Out, text) }

func (s *screen) endLine() {
	if s.prompt != "" {
		s.write("\n")
	}
	s.prompt, s.typed = "", 0
}

// typing continues one side's line, or starts it.
func (s *screen) typing(prompt, text string) {
	for _, c := range stripControls(text) {
		if c != '\n' && s.prompt != prompt {
			s.endLine()
			s.prompt = prompt
			s.write(prompt)
		}
		switch {
		case c == '\n':
			s.endLine()
		case c != '\b':
			s.typed++
			s.write(string(c))
		case s.typed > 0:
			s.typed--
			s.write("\b \b")
		default:
			s.write("⌫") // it erases something on an earlier line
		}
	}
}

func (s *screen) show(event terminal.Event) {
	s.test = s.test || event.Test
	s.callback = s.callback || event.Kind == terminal.Callback
	prompt := theirPrompt
	if s.test {
		prompt = testPrompt
	}
	switch {
	case s.env.JSON:
		_ = json.NewEncoder(s.env.Out).Encode(event)
	case event.Kind == terminal.Text && event.Whole:
		s.endLine()
		s.typing(prompt, event.Text+"\n")
	case event.Kind == terminal.Text:
		s.typing(prompt, event.Text)
	default:
		if text := s.describe(event); text != "" {
			s.endLine()
			s.write(event.Time.Format(time.TimeOnly) + " " + text + "\n")
		}
	}
	if event.Kind == terminal.Answered || event.Kind == terminal.Media {
		s.video = event.Video
	}
}

// describe returns "" for an event that a caller need not see.
func (s *screen) describe(e terminal.Event) string {
	switch {
	case e.Kind == terminal.PublicAlert:
		return describeAlert(e.Notice)
	case e.Kind == terminal.Calling:
		return describeCalling(e)
	case e.Kind == terminal.Answered && s.wantsVideo && !e.Video && !s.callback: // a callback's media is agreed later
		return "answered, but THE OTHER SIDE TAKES NO VIDEO: speak, or type"
	case e.Kind == terminal.Answered:
		return "answered: speak, or type"
	case e.Kind == terminal.Status && e.Status == "moved":
		return fmt.Sprintf("the call now goes through node %s on %s", e.Node, e.Interface)
	case e.Kind == terminal.Status:
		return statusTexts[e.Status]
	case e.Kind == terminal.KeyFrame, e.Kind == terminal.Media && e.Video == s.video, e.Kind == terminal.Ended && s.failed:
		return ""
	case e.Kind == terminal.Media && e.Video:
		return "video is on"
	case e.Kind == terminal.Media:
		return "video is off"
	case e.Kind == terminal.Digits:
		return "key " + oneLine(e.Text)
	case e.Kind == terminal.Ended && e.Reason == terminal.Delivered && s.test:
		return "ended (the network answered the test; no call-taker has seen it)"
	case e.Kind == terminal.Ended:
		return fmt.Sprintf("ended (%s)", e.Reason)
	case e.Kind == terminal.Callback && !s.autoAnswer:
		return "callback from the emergency centre: press Enter to answer\a"
	}
	return string(e.Kind)
}

func describeCalling(e terminal.Event) string {
	lines := []string{fmt.Sprintf("calling %s, through node %s on %s", e.Service, e.Node, e.Interface)}
	if e.Test {
		lines = append(lines, "THIS IS A TEST: no help will come. A real call would get", "  location: "+oneLine(e.Location), "  PSAP:     "+oneLine(e.PSAP))
	}
	for _, warning := range e.Warnings {
		lines = append(lines, "  WARNING:  "+oneLine(warning))
	}
	return strings.Join(lines, "\n")
}
