package conf

import (
	"cmp"
	"crypto/tls"
	"errors"
	"maps"
	"net/mail"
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

	// Each of these is nil if it is not configured, or if its file cannot be read.
	HTTPCertificate, ConsoleCertificate, AdmissionCertificate *tls.Certificate
	Diameter                                                  *tls.Config

	alertToken string
	// feeds leaves out each feed whose CA file cannot be read.
	feeds    map[string]feed.Config
	mailer   sender[notify.Mail]
	webhooks map[string]sender[notify.Webhook]

	unreadable []unreadableFile
	// clusterErr is no alarm here. The cluster reads its files at each connection attempt, and has its own alarm.
	clusterErr error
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
	all := []error{s.clusterErr}
	for _, file := range s.unreadable {
		all = append(all, file.err)
	}
	return errors.Join(all...)
}

// Alarms has one alarm for each optional file that could not be read.
func (s *Secrets) Alarms() (alarms []string) {
	for _, file := range s.unreadable {
		alarms = append(alarms, file.consequence+": "+file.err.Error()+"; fix the file, and reload or restart the PONA")
	}
	return alarms
}

func (s *Secrets) note(consequence string, err error) {
	if err != nil {
		s.unreadable = append(s.unreadable, unreadableFile{consequence, err})
	}
}

// ReadSecrets fills in c.Secrets and the routes' passwords. It fails only if a required file cannot be read.
func (c *Config) ReadSecrets() error {
	c.Secrets = Secrets{}
	r := secretReader{c}
	r.readOptionalSecrets()
	return r.readRequiredSecrets()
}

// secretReader reads the files that a configuration names into that configuration.
type secretReader struct{ config *Config }

func (r secretReader) readRequiredSecrets() (err error) {
	for _, name := range slices.Sorted(maps.Keys(r.config.Route)) {
		table := r.config.Route[name]
		if table.PasswordFile == "" {
			continue
		}
		table.Password, err = r.readSecret(config.Key{"route", name, "password_file"}, table.PasswordFile)
		if err != nil {
			return err
		}
		table.PasswordFile = ""
		r.config.Route[name] = table
	}
	r.config.Secrets.SIP, err = r.readTLS(config.Key{"sip"}, r.config.SIP.CA, r.config.SIP.Certificate, r.config.SIP.Key)
	if err != nil {
		return err
	}
	return r.config.resolveRoutes() // This resolves the routes again, now with their passwords.
}

func (r secretReader) readOptionalSecrets() {
	s := &r.config.Secrets
	var err error
	s.HTTPCertificate, err = r.readCertificate(config.Key{"http"}, r.config.HTTP.Certificate, r.config.HTTP.Key)
	s.note("locations are not served over HTTP", err)
	s.ConsoleCertificate, err = r.readCertificate(config.Key{"console"}, r.config.Console.Certificate, r.config.Console.Key)
	s.note("the console and its metrics are not served", err)
	s.AdmissionCertificate, err = r.readCertificate(config.Key{"admission"}, r.config.Admission.Certificate, r.config.Admission.Key)
	s.note("FreeRADIUS cannot ask about emergency network access", err)
	s.Diameter, err = r.readTLS(config.Key{"diameter"}, r.config.Diameter.CA, r.config.Diameter.Certificate, r.config.Diameter.Key)
	s.note("Diameter peers are not reached over TLS", err)
	s.alertToken, err = r.readAlertToken()
	s.note("alerts are not accepted over HTTP", err)
	s.clusterErr = r.config.Cluster.CheckSecrets(r.config.File)
	r.readFeedCAs()
	r.checkRADIUSSecrets()
	r.readNotifySecrets()
}

func (r secretReader) readFeedCAs() {
	r.config.Secrets.feeds = map[string]feed.Config{}
	for _, name := range slices.Sorted(maps.Keys(r.config.feeds)) {
		trust, err := r.readTLS(config.Key{"feed", name}, r.config.File.Resolve(r.config.Feed[name].CA), "", "")
		if err != nil {
			r.config.Secrets.note("alerts may be missed", err)
			continue
		}
		settings := r.config.feeds[name]
		settings.TLS = trust
		r.config.Secrets.feeds[name] = settings
	}
}

func (r secretReader) readAlertToken() (string, error) {
	if r.config.HTTP.AlertTokenFile == "" {
		return "", nil
	}
	key := config.Key{"http", "alert_token_file"}
	text, err := r.readSecret(key, r.config.HTTP.AlertTokenFile)
	if err != nil {
		return "", err
	}
	token := strings.TrimSpace(text)
	if len(token) < minAlertToken || len(strings.Fields(token)) > 1 {
		return "", r.config.File.Errorf(key, "must hold one word of at least %d characters, as from `openssl rand -hex 32`", minAlertToken)
	}
	return token, nil
}

// checkRADIUSSecrets keeps nothing, because package admission reads these files each time that it needs them.
func (r secretReader) checkRADIUSSecrets() {
	check := func(key config.Key, path string) {
		if _, err := admission.ReadSecret(path); err != nil {
			r.config.Secrets.note("RADIUS requests cannot be sent", r.config.File.Errorf(key, "%w", err))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(r.config.Admission.NAS)) {
		check(config.Key{"admission", "nas", name, "secret_file"}, r.config.Admission.NAS[name].SecretFile)
	}
	if path := r.config.Admission.RADIUS.SecretFile; path != "" {
		check(config.Key{"admission", "radius", "secret_file"}, path)
	}
}

func (r secretReader) readNotifySecrets() {
	s := &r.config.Secrets
	s.mailer.settings, s.mailer.err = r.mailer()
	s.note("notifications are not sent by e-mail", s.mailer.err)
	s.webhooks = map[string]sender[notify.Webhook]{}
	for _, name := range slices.Sorted(maps.Keys(r.config.Notify)) {
		if r.config.Notify[name].Webhook == "" {
			continue
		}
		hook, err := r.webhook(name)
		s.webhooks[name] = sender[notify.Webhook]{hook, err}
		s.note("notifications are not sent to a webhook", err)
	}
}

// readSecret returns the text of a small file, without its line ending.
func (r secretReader) readSecret(key config.Key, path string) (string, error) {
	text, err := textfile.Read(r.config.File.Resolve(path), maxPassword)
	if err != nil {
		return "", r.config.File.Errorf(key, "%w", err)
	}
	return strings.TrimRight(string(text), "\r\n"), nil
}

func (r secretReader) mailer() (m notify.Mail, err error) {
	table, key := r.config.SMTP, config.Key{"smtp"}
	usual := notify.StartTLS
	if strings.HasSuffix(table.Server, ":465") {
		usual = notify.ImplicitTLS
	}
	m = notify.Mail{Server: table.Server, Security: cmp.Or(table.TLS, usual), Username: table.Username, From: mail.Address(table.From)}
	m.TLS, err = r.readTLS(key, r.config.File.Resolve(table.CA), "", "")
	if err == nil && table.PasswordFile != "" {
		m.Password, err = r.readSecret(key.In("password_file"), table.PasswordFile)
	}
	return m, err
}

func (r secretReader) webhook(name string) (w notify.Webhook, err error) {
	table, key := r.config.Notify[name], config.Key{"notify", name}
	secret, err := r.readSecret(key.In("secret_file"), table.SecretFile)
	if err != nil {
		return w, err
	}
	w.Secret, err = notify.ParseSecret(secret)
	if err != nil {
		return w, r.config.File.Errorf(key.In("secret_file"), "%s %w", table.SecretFile, err)
	}
	w.URL = table.Webhook
	w.TLS, err = r.readTLS(key, r.config.File.Resolve(table.CA), "", "")
	return w, err
}
