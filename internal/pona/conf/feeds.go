package conf

import (
	"errors"
	"net/url"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/feed"
	"github.com/emsvc/emsvc/internal/daemon/config"
)

const (
	maxFeeds                         = 32
	defaultFeedInterval, minInterval = time.Minute, time.Second
)

// Feed is a [feed.NAME] table.
type Feed struct {
	URL      string         `toml:"url"`
	Interval *time.Duration `toml:"interval"`
	Hosts    []string       `toml:"hosts"`
	CA       string         `toml:"ca"`
}

func (c *Config) checkFeeds() error {
	if len(c.Feed) > maxFeeds {
		return c.File.Errorf(config.Key{"feed"}, "at most %d may be followed", maxFeeds)
	}
	var problems []error
	c.feeds = map[string]feed.Config{}
	for name, table := range c.Feed {
		key, f := config.Key{"feed", name}, feed.Config{Interval: defaultFeedInterval, Hosts: table.Hosts}
		f.URL, _ = url.Parse(table.URL) // The next line reports a mistake.
		if !isHTTPURL(table.URL) {
			problems = append(problems, c.File.Errorf(key.In("url"), `must be a URL such as "https://alerts.example.org/atom.xml"`))
		}
		if table.Interval != nil {
			f.Interval = *table.Interval
		}
		if f.Interval < minInterval || f.Interval > time.Hour {
			problems = append(problems, c.File.Errorf(key.In("interval"), "must be from %v to 1h", minInterval))
		}
		for _, host := range table.Hosts {
			if u, err := url.Parse("//" + host); err != nil || host == "" || u.Host != host {
				problems = append(problems, c.File.Errorf(key.In("hosts"), `%q is not a host such as "cap.example.org" or "cap.example.org:8443"`, host))
			}
		}
		c.feeds[name] = f
	}
	return errors.Join(problems...)
}
