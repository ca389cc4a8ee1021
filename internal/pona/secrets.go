package pona

import (
	"crypto/tls"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/aaa/admission"
	"github.com/emsvc/emsvc/internal/alerting/feed"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/pona/notify"
	"github.com/emsvc/emsvc/internal/util/textfile"
)

const (
	maxPassword   = 1 << 10
	minAlertToken = 16
)

// Secrets holds the passwords, tokens and certificates from the files that a configuration names.
//
// The files come in two classes. The SIP certificates and the routes' passwords are required, because
// calls need them. All others belong to an optional feature. If such a file cannot be read, the feature
// stays off and never falls back to something less secure.
type Secrets struct {
	SIP *tls.Config

	// Each of these is nil or empty if it is not configured, or if its file cannot be read.
	HTTPCertificate, ConsoleCertificate, AdmissionCertificate *tls.Certificate
	Diameter                                                  *tls.Config
	AlertToken                                                string
	// Feeds leaves out each feed whose CA file cannot be read.
	Feeds map[string]feed.Config

	mailer   sender[notify.Mail]
	webhooks map[string]sender[notify.Webhook]

	unreadable []unreadableFile
}

// sender is a way to send notifications, or the reason why it cannot be used.
type sender[T any] struct {
	settings T
	err      error
}

// unreadableFile is an optional file that could not be read, and what the operator loses by that.
type unreadableFile struct {
	consequence string
	err         error
}

// Err returns the errors of all the optional files that could not be read, or nil.
func (s *Secrets) Err() error {
	var all []error
	for _, file := range s.unreadable {
		all = append(all, file.err)
	}
	return errors.Join(all...)
}

// Alarms has one alarm for each optional file that could not be read.
func (s *Secrets) Alarms() (alarms []string) {
	for _, file := range s.unreadable {
		alarms = append(alarms, file.consequence+": "+file.err.Error())
	}
	return alarms
}

func (s *Secrets) note(consequence string, err error) {
	if err != nil {
		s.unreadable = append(s.unreadable, unreadableFile{consequence, err})
	}
}

// readSecrets fills in c.Secrets and the routes' passwords. It fails only if a required file cannot be read.
func (c *Config) readSecrets() error {
	c.Secrets = Secrets{}
	c.readOptionalSecrets()
	return c.readRequiredSecrets()
}

func (c *Config) readRequiredSecrets() (err error) {
	for _, name := range slices.Sorted(maps.Keys(c.Route)) {
		table := c.Route[name]
		if table.PasswordFile == "" {
			continue
		}
		table.Password, err = c.readSecret(config.Key{"route", name, "password_file"}, table.PasswordFile)
		if err != nil {
			return err
		}
		table.PasswordFile = ""
		c.Route[name] = table
	}
	c.Secrets.SIP, err = c.readTLS(config.Key{"sip"}, c.SIP.CA, c.SIP.Certificate, c.SIP.Key)
	if err != nil {
		return err
	}
	return c.checkRoutes() // This resolves the routes again, now with their passwords.
}

func (c *Config) readOptionalSecrets() {
	s := &c.Secrets
	var err error
	s.HTTPCertificate, err = c.readCertificate(config.Key{"http"}, c.HTTP.Certificate, c.HTTP.Key)
	s.note("locations are not served over HTTP", err)
	s.ConsoleCertificate, err = c.readCertificate(config.Key{"console"}, c.Console.Certificate, c.Console.Key)
	s.note("the console and its metrics are not served", err)
	s.AdmissionCertificate, err = c.readCertificate(config.Key{"admission"}, c.Admission.Certificate, c.Admission.Key)
	s.note("FreeRADIUS cannot ask about emergency entry", err)
	s.Diameter, err = c.readTLS(config.Key{"diameter"}, c.Diameter.CA, c.Diameter.Certificate, c.Diameter.Key)
	s.note("Diameter peers are not reached over TLS", err)
	s.AlertToken, err = c.readAlertToken()
	s.note("alerts are not taken over HTTP", err)
	s.note("the PONA runs without its cluster", c.Cluster.CheckSecrets(c.file))
	c.readFeedCAs()
	c.checkRADIUSSecrets()
	c.readNotifySecrets()
}

func (c *Config) readFeedCAs() {
	c.Secrets.Feeds = map[string]feed.Config{}
	for _, name := range slices.Sorted(maps.Keys(c.feeds)) {
		trust, err := c.readTLS(config.Key{"feed", name}, c.file.Resolve(c.Feed[name].CA), "", "")
		if err != nil {
			c.Secrets.note("alerts may be missed", err)
			continue
		}
		settings := c.feeds[name]
		settings.TLS = trust
		c.Secrets.Feeds[name] = settings
	}
}

func (c *Config) readAlertToken() (string, error) {
	if c.HTTP.AlertTokenFile == "" {
		return "", nil
	}
	key := config.Key{"http", "alert_token_file"}
	text, err := c.readSecret(key, c.HTTP.AlertTokenFile)
	if err != nil {
		return "", err
	}
	token := strings.TrimSpace(text)
	if len(token) < minAlertToken || len(strings.Fields(token)) > 1 {
		return "", c.file.Errorf(key, "must hold one word of at least %d characters, as from `openssl rand -hex 32`", minAlertToken)
	}
	return token, nil
}

// checkRADIUSSecrets keeps nothing, because package admission reads these files each time that it needs them.
func (c *Config) checkRADIUSSecrets() {
	check := func(key config.Key, path string) {
		if _, err := admission.ReadSecret(path); err != nil {
			c.Secrets.note("RADIUS requests cannot be sent", c.file.Errorf(key, "%w", err))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(c.Admission.NAS)) {
		check(config.Key{"admission", "nas", name, "secret_file"}, c.Admission.NAS[name].SecretFile)
	}
	if path := c.Admission.RADIUS.SecretFile; path != "" {
		check(config.Key{"admission", "radius", "secret_file"}, path)
	}
}

func (c *Config) readNotifySecrets() {
	s := &c.Secrets
	s.mailer.settings, s.mailer.err = c.mailer()
	s.note("notifications are not sent by e-mail", s.mailer.err)
	s.webhooks = map[string]sender[notify.Webhook]{}
	for _, name := range slices.Sorted(maps.Keys(c.Notify)) {
		if c.Notify[name].Webhook == "" {
			continue
		}
		hook, err := c.webhook(name)
		s.webhooks[name] = sender[notify.Webhook]{hook, err}
		s.note("notifications are not sent to a webhook", err)
	}
}

// readSecret returns the text of a small file, without its line ending.
func (c *Config) readSecret(key config.Key, path string) (string, error) {
	text, err := textfile.Read(c.file.Resolve(path), maxPassword)
	if err != nil {
		return "", c.file.Errorf(key, "%w", err)
	}
	return strings.TrimRight(string(text), "\r\n"), nil
}
