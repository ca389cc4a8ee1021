package soscmd

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/cli"
)

func TestWhatIsLeftOutIsLogged(t *testing.T) {
	var logged strings.Builder
	env := &cli.Env{Log: slog.New(slog.NewTextHandler(&logged, nil))}
	c := call{caller: caller{Dial: "banana", Number: "+12x", sessionFlags: sessionFlags{alertFlags: alertFlags{Language: []string{"en_US", "e!", "de"}}}}, Keys: "1x#a", Duration: 500 * time.Millisecond}
	request, err := c.request(env)
	if got := strings.Join(request.Languages, " ") + request.Number + c.keys(env.Log); err != nil || got != "en-US de1#A" {
		t.Errorf("got %q, %v", got, err)
	}
	for _, want := range []string{"treated as sos", "without the number", "language=e!", "left_out=x", "take 600ms"} {
		if !strings.Contains(logged.String(), want) {
			t.Errorf("no %q in %s", want, &logged)
		}
	}

	logged.Reset()
	if _, err := (caller{Dial: "fire", Number: "+1 (303) 555-0100"}).request(env); err != nil || logged.Len() > 0 {
		t.Errorf("got %v and %s", err, &logged)
	}
}
