package offline

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/notify"
	"github.com/emsvc/emsvc/sip"
)

// TestResult is how a test notification fared on one channel.
type TestResult struct {
	Recipient string `json:"recipient"`
	Transport string `json:"way"`
	Address   string `json:"address,omitempty"`
	Problem   string `json:"problem,omitempty"`
}

// SendTestNotice sends a test to the named recipients, or else to all. It tries once, and from this process.
func SendTestNotice(ctx context.Context, c *conf.Config, recipients []string) (results []TestResult, err error) {
	for _, name := range recipients {
		if _, exists := c.Notify[name]; !exists {
			return nil, config.Mistake(fmt.Errorf("there is no [%s]", config.Key{"notify", name}))
		}
	}
	err = c.ReadSecrets()
	if err != nil || c.Secrets.Err() != nil {
		return nil, errors.Join(err, c.Secrets.Err())
	}
	var agent *sip.Agent
	channels := c.Channels(func(ctx context.Context, to sip.Route, text string) error { return agent.Inform(ctx, to, text) }, nil)
	if len(recipients) > 0 {
		channels = slices.DeleteFunc(channels, func(channel notify.Channel) bool { return !slices.Contains(recipients, channel.Recipient) })
	}
	if slices.ContainsFunc(channels, func(channel notify.Channel) bool { return channel.Transport == "sip" }) {
		agent, err = sip.Listen(agentBesideDaemon(c))
		if err != nil {
			return nil, err
		}
		defer func() { err = errors.Join(err, agent.Shutdown(ctx)) }()
	}
	return sendOnce(ctx, channels, notify.Notice{ID: rand.Text(), Event: notify.Trial, Time: time.Now()}), nil
}

func sendOnce(ctx context.Context, channels []notify.Channel, notice notify.Notice) []TestResult {
	ctx, cancel := context.WithTimeout(ctx, notify.SendTimeout)
	defer cancel()
	results := make([]TestResult, len(channels))
	var sends sync.WaitGroup
	for i, channel := range channels {
		sends.Go(func() {
			results[i] = TestResult{Recipient: channel.Recipient, Transport: channel.Transport, Address: channel.Address}
			if err := channel.Send(ctx, notice); err != nil {
				results[i].Problem = err.Error()
			}
		})
	}
	sends.Wait()
	return results
}
