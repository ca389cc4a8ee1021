package airtime

import (
	"errors"
	"fmt"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/config"
)

// Policy is what to do for a request with a precedence when the radio is full.
type Policy string

// The policies.
const (
	Refuse  Policy = "refuse"
	Preempt Policy = "preempt" // end streams of a lower precedence
	Borrow  Policy = "borrow"  // take from the time that is kept for other traffic
)

// UnmarshalText implements [encoding.TextUnmarshaler].
func (p *Policy) UnmarshalText(text []byte) error {
	*p = Policy(text)
	if *p != Refuse && *p != Preempt && *p != Borrow {
		return fmt.Errorf("%q is not one of %s, %s, %s", text, Refuse, Preempt, Borrow)
	}
	return nil
}

// Config is the [airtime] table. The shares are in percent of a radio's time.
type Config struct {
	Enabled  bool   `toml:"enabled"`
	WhenFull Policy `toml:"when_full"`
	Streams  uint8  `toml:"streams_percent"`
	Station  uint8  `toml:"station_percent"`
	Borrow   uint8  `toml:"borrow_percent"`
}

// Defaults returns the settings that apply if the table is empty.
func Defaults() Config {
	return Config{Enabled: true, WhenFull: Preempt, Streams: 60, Station: 20, Borrow: 20}
}

func share(percent uint8) time.Duration { return time.Duration(percent) * time.Second / 100 }

// Check validates the settings.
func (c Config) Check(file config.File) error {
	var problems []error
	within := func(key string, percent uint8, least, most int, why string) {
		if int(percent) < least || int(percent) > most {
			problems = append(problems, file.Errorf(config.Key{"airtime", key}, "must be from %d to %d, %s", least, most, why))
		}
	}
	const oneCall = 6
	within("streams_percent", c.Streams, oneCall, 100, "so that a call fits")
	within("station_percent", c.Station, oneCall, 100, "so that a call fits")
	if c.WhenFull == Borrow && c.Streams <= 100 {
		within("borrow_percent", c.Borrow, 0, 100-int(c.Streams), "which is what streams_percent leaves")
	}
	return errors.Join(problems...)
}
