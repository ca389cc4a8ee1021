package pona

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/mail"
	"net/url"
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

// SMTPConfig is the [smtp] table.
type SMTPConfig struct {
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
	wrong := func(is bool, key config.Key, problem string) {
		if is {
			problems = append(problems, c.file.Errorf(key, "%s", problem))
		}
	}
	channels := 0
	for _, name := range slices.Sorted(maps.Keys(c.Notify)) {
		r, key := c.Notify[name], config.Key{"notify", name}
		channels += len(r.Email) + len(r.SIP) + min(len(r.Webhook), 1)
		hook, err := url.Parse(r.Webhook)
		wrong(r.Webhook == "" && len(r.Email)+len(r.SIP) == 0, key, "needs a webhook, an email or a sip")
		wrong(r.Webhook != "" && (err != nil || hook.Scheme != "http" && hook.Scheme != "https" || hook.Host == ""), key.In("webhook"), "is not an http or https URL")
		wrong((r.Webhook == "") != (r.SecretFile == ""), key.In("secret_file"), "goes with a webhook, and signs it: make one with `openssl rand -base64 32`")
		wrong(len(r.Email) > 0 && !c.file.Has("smtp"), key.In("email"), "needs an [smtp] table")
		wrong(slices.Contains(r.Places, location.Civic{}), key.In("places"), `has an empty place: name one as in [{ building = "A" }]`)
		wrong(r.Events != nil && len(r.Events) == 0 || slices.Contains(r.Events, notify.Trial), key.In("events"), "must be some of call, test_call, alarm")
		for _, entry := range r.SIP {
			_, err := c.route(entry)
			wrong(err != nil, key.In("sip"), fmt.Sprint(err))
		}
	}
	wrong(channels > maxChannels, config.Key{"notify"}, fmt.Sprintf("has more than %d addresses in all", maxChannels))
	if s, key := c.SMTP, (config.Key{"smtp"}); c.file.Has("smtp") {
		host, port, _ := net.SplitHostPort(s.Server)
		wrong(host == "" || port == "", key.In("server"), `must be a host and a port, such as "mail.example.org:587"`)
		wrong(s.From.Address == "", key.In("from"), "is missing")
		wrong(!slices.Contains([]string{"", notify.StartTLS, notify.ImplicitTLS, notify.NoTLS}, s.TLS), key.In("tls"), "is not one of starttls, implicit, never")
		wrong((s.Username == "") != (s.PasswordFile == ""), key.In("password_file"), "goes with a username")
		wrong(s.Username != "" && s.TLS == notify.NoTLS, key.In("username"), "needs TLS, or the password would be sent in the clear")
	}
	return errors.Join(problems...)
}

func (c *Config) mailer() (m notify.Mail, err error) {
	s, key := c.SMTP, config.Key{"smtp"}
	usual := map[bool]string{true: notify.ImplicitTLS, false: notify.StartTLS}[strings.HasSuffix(s.Server, ":465")]
	m = notify.Mail{Server: s.Server, Security: cmp.Or(s.TLS, usual), Username: s.Username, From: mail.Address(s.From)}
	if m.TLS, err = c.readTLS(key, c.file.Resolve(s.CA), "", ""); err == nil && s.PasswordFile != "" {
		m.Password, err = c.readSecret(key.In("password_file"), s.PasswordFile)
	}
	return m, err
}

func (c *Config) webhook(name string) (w notify.Webhook, err error) {
	r, key := c.Notify[name], config.Key{"notify", name}
	secret, err := c.readSecret(key.In("secret_file"), r.SecretFile)
	if err != nil {
		return w, err
	}
	if w.Secret, err = notify.ParseSecret(secret); err != nil {
		return w, c.file.Errorf(key.In("secret_file"), "%w", err)
	}
	w.URL = r.Webhook
	w.TLS, err = c.readTLS(key, c.file.Resolve(r.CA), "", "")
	return w, err
}

// channels returns every way in which a recipient is notified. It must follow [Config.readSecrets].
// A channel whose secret cannot be read fails each send, so that its notices wait for a reload.
func (c *Config) channels(inform func(context.Context, sip.Route, string) error) (all []notify.Channel) {
	for _, name := range slices.Sorted(maps.Keys(c.Notify)) {
		r := c.Notify[name]
		if r.Events == nil {
			r.Events = []notify.Event{notify.Called}
		}
		add := func(way, address string, send func(context.Context, notify.Notice) error, unusable error) {
			if unusable != nil {
				send = func(context.Context, notify.Notice) error { return unusable }
			}
			all = append(all, notify.Channel{Recipient: name, Way: way, Address: address, Events: r.Events, Places: r.Places, Send: send})
		}
		if hook, has := c.Secrets.webhooks[name]; has {
			// The URL is no part of the channel's identity, so that waiting notices follow a corrected URL.
			add("webhook", "", hook.settings.Send, hook.err)
		}
		for _, to := range r.Email {
			mailer := c.Secrets.mailer.settings
			mailer.To = mail.Address(to)
			add("email", to.Address, mailer.Send, c.Secrets.mailer.err)
		}
		for _, entry := range r.SIP {
			route, _ := c.route(entry) // LoadConfig has checked it.
			add("sip", entry, func(ctx context.Context, n notify.Notice) error { return inform(ctx, route, n.Text()) }, nil)
		}
	}
	return all
}

// notifiesThrough reports whether a [route.NAME] leads to a recipient.
func (c *Config) notifiesThrough(route string) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(c.Notify)), func(r Recipient) bool { return slices.Contains(r.SIP, route) })
}
