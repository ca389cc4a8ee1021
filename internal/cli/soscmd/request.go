package soscmd

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/ecrit/dialplan"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/terminal"
)

const (
	// These are the terminal's limits on the number of language tags, and on the length of each.
	maxLanguages, maxLanguageSize = 8, 24
	// keyTime is how long the PONA takes to send each DTMF key.
	keyTime = 200 * time.Millisecond
)

var (
	languagePattern = regexp.MustCompile(`^[A-Za-z]{2,8}(-[A-Za-z0-9]{1,8}){0,4}$`)
	numberPattern   = regexp.MustCompile(`^\+([ ().-]*[0-9]){3,15}$`)
	notKeys         = regexp.MustCompile(`[^0-9*#A-Da-d]`)
)

// request builds the request from the flags. It leaves out, with a warning, any invalid value that the call can do
// without.
func (c caller) request(env *cli.Env) (terminal.Request, error) {
	if _, err := dialplan.Target(c.Dial); err != nil {
		return terminal.Request{}, config.Mistake(err)
	}
	if !dialplan.Understood(c.Dial) {
		env.Log.Warn(fmt.Sprintf("%.64s is not a known number or service, and is treated as sos: THIS IS A REAL EMERGENCY CALL", c.Dial))
	}
	request := terminal.Request{
		Dial: c.Dial, Number: c.Number, Languages: c.languages(env.Log),
		Position: location.Position{Latitude: c.Latitude, Longitude: c.Longitude, Altitude: c.Altitude, Radius: c.Radius},
	}
	if err := (location.Location{Position: request.Position}).Check(); err != nil {
		env.Log.Warn("calling without the position", "error", err)
	}
	if c.Number != "" && !numberPattern.MatchString(c.Number) {
		env.Log.Warn("calling without the number, which must be +, the country code and the rest, in up to 15 digits")
		request.Number = ""
	}
	return request, nil
}

func (a alertFlags) languages(log *slog.Logger) (tags []string) {
	if a.Language == nil {
		if tag, ok := languageTag(cmp.Or(os.Getenv("LC_ALL"), os.Getenv("LC_MESSAGES"), os.Getenv("LANG"))); ok {
			return []string{tag}
		}
	}
	for _, given := range a.Language {
		if tag, ok := languageTag(given); ok && len(tags) < maxLanguages {
			tags = append(tags, tag)
		} else {
			log.Warn("going on without a language: give up to 8 tags such as de or en-US", "language", given)
		}
	}
	return tags
}

// languageTag returns the language tag for a tag or a locale, such as de_CH.UTF-8, and whether it is valid.
func languageTag(text string) (string, bool) {
	if end := strings.IndexAny(text, ".@"); end >= 0 {
		text = text[:end]
	}
	tag := strings.ReplaceAll(strings.TrimSpace(text), "_", "-")
	return tag, tag != "POSIX" && len(tag) <= maxLanguageSize && languagePattern.MatchString(tag)
}

func (c call) keys(log *slog.Logger) string {
	if wrong := notKeys.FindAllString(c.Keys, -1); wrong != nil {
		log.Warn("--keys takes only 0-9, *, # and A-D", "left_out", strings.Join(wrong, ""))
	}
	keys := strings.ToUpper(notKeys.ReplaceAllString(c.Keys, ""))
	if takes := time.Duration(len(keys)) * keyTime; c.Duration > 0 && c.Duration < takes {
		log.Warn(fmt.Sprintf("--duration will cut --keys short, which take %v", takes))
	}
	return keys
}
