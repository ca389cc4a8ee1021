package conf

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/mail"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/pona/notify"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/sip"
)

const maxChannels = 256

// Recipient is a [notify.NAME] table.
type Recipient struct {
	Webhook    string           `toml:"webhook"`
	SecretFile string           `toml:"secret_file"`
	CA         string           `toml:"ca"`
	Email      []Mailbox        `toml:"email"`
	SIP        []string         `toml:"sip"` // URIs, and names of [route.NAME] tables
	Events     []notify.Event   `toml:"events"`
	Places     []location.Civic `toml:"places"`
}

// SMTP is the [smtp] table.
type SMTP struct {
	Server       string  `toml:"server"`
	From         Mailbox `toml:"from"`
	TLS          string  `toml:"tls"`
	CA           string  `toml:"ca"`
	Username     string  `toml:"username"`
	PasswordFile string  `toml:"password_file"`
}

// Mailbox is an e-mail address, with or without a name.
type Mailbox mail.Address

// UnmarshalText implements [encoding.TextUnmarshaler].
func (m *Mailbox) UnmarshalText(text []byte) error {
	address, err := mail.ParseAddress(string(text))
	if err != nil || len(text) > 254 || strings.ContainsAny(address.Address, " <>\"") {
		return fmt.Errorf("%.80q is not one e-mail address, such as \"desk@example.org\"", text)
	}
	*m = Mailbox(*address)
	return nil
}

func (c *Config) checkNotify() error {
	var problems []error
	refuseIf := func(is bool, key config.Key, problem string) {
		if is {
			problems = append(problems, c.File.Errorf(key, "%s", problem))
		}
	}
	channels := 0
	for _, name := range slices.Sorted(maps.Keys(c.Notify)) {
		r, key := c.Notify[name], config.Key{"notify", name}
		channels += len(r.Email) + len(r.SIP) + min(len(r.Webhook), 1)
		refuseIf(r.Webhook == "" && len(r.Email)+len(r.SIP) == 0, key, "needs a webhook, an email or a sip")
		refuseIf(r.Webhook != "" && !isHTTPURL(r.Webhook), key.In("webhook"), "is not an http or https URL")
		refuseIf((r.Webhook == "") != (r.SecretFile == ""), key.In("secret_file"), "goes with a webhook, and signs it: make one with `openssl rand -base64 32`")
		refuseIf(len(r.Email) > 0 && !c.File.Has("smtp"), key.In("email"), "needs an [smtp] table")
		refuseIf(slices.Contains(r.Places, location.Civic{}), key.In("places"), `has an empty location: write one as in [{ building = "A" }]`)
		refuseIf(r.Events != nil && len(r.Events) == 0 || slices.Contains(r.Events, notify.Trial), key.In("events"), "must be some of call, test_call, alarm")
		for _, entry := range r.SIP {
			_, err := c.route(entry)
			refuseIf(err != nil, key.In("sip"), fmt.Sprint(err))
		}
	}
	refuseIf(channels > maxChannels, config.Key{"notify"}, fmt.Sprintf("has more than %d addresses in all", maxChannels))
	if s, key := c.SMTP, (config.Key{"smtp"}); c.File.Has("smtp") {
		host, port, _ := net.SplitHostPort(s.Server)
		refuseIf(host == "" || port == "", key.In("server"), `must be a host and a port, such as "mail.example.org:587"`)
		refuseIf(s.From.Address == "", key.In("from"), "is missing")
		refuseIf(!slices.Contains([]string{"", notify.StartTLS, notify.ImplicitTLS, notify.NoTLS}, s.TLS), key.In("tls"), "is not one of starttls, implicit, never")
		refuseIf((s.Username == "") != (s.PasswordFile == ""), key.In("password_file"), "goes with a username")
		refuseIf(s.Username != "" && s.TLS == notify.NoTLS, key.In("username"), "needs TLS, or the password would be sent in the clear")
	}
	return errors.Join(problems...)
}

// Channels returns every way in which a recipient is notified. It must follow [Config.ReadSecrets].
// inform sends a SIP message, and dial connects to a webhook.
// A channel whose secret cannot be read fails each send, so that its notices wait for a reload.
func (c *Config) Channels(inform func(context.Context, sip.Route, string) error, dial notify.DialFunc) (all []notify.Channel) {
	for _, name := range slices.Sorted(maps.Keys(c.Notify)) {
		r := c.Notify[name]
		if r.Events == nil {
			r.Events = []notify.Event{notify.Called}
		}
		add := func(transport, address string, send func(context.Context, notify.Notice) error, unusable error) {
			if unusable != nil {
				send = func(context.Context, notify.Notice) error { return unusable }
			}
			all = append(all, notify.Channel{Recipient: name, Transport: transport, Address: address, Events: r.Events, Places: r.Places, Send: send})
		}
		if hook, has := c.Secrets.webhooks[name]; has {
			hook.settings.Dial = dial
			// The URL is no part of the channel's identity, so that waiting notices follow a corrected URL.
			add("webhook", "", hook.settings.Send, hook.err)
		}
		for _, to := range r.Email {
			mailer := c.Secrets.mailer.settings
			mailer.To = mail.Address(to)
			add("email", to.Address, mailer.Send, c.Secrets.mailer.err)
		}
		for _, entry := range r.SIP {
			route, _ := c.route(entry) // Load has checked it.
			add("sip", entry, func(ctx context.Context, n notify.Notice) error { return inform(ctx, route, n.Text()) }, nil)
		}
	}
	return all
}
