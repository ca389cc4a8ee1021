package notify

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"mime"
	"mime/quotedprintable"
	"net"
	"net/mail"
	"net/smtp"
	"net/textproto"
	"strings"
	"time"
)

// These are the ways to secure SMTP. None falls back to another.
const (
	StartTLS    = "starttls"
	ImplicitTLS = "implicit"
	NoTLS       = "never"
)

// Mail sends notices to one address through an SMTP server.
type Mail struct {
	Server             string // host and port
	Security           string
	TLS                *tls.Config
	Username, Password string
	From, To           mail.Address
}

func (m Mail) domain() string { return m.From.Address[strings.LastIndexByte(m.From.Address, '@')+1:] }

func (m Mail) compose(n Notice) []byte {
	var message bytes.Buffer
	// A long line can be folded between encoded words, which contain no spaces themselves (RFC 2047 §2).
	subject := strings.ReplaceAll(mime.QEncoding.Encode("utf-8", strings.ReplaceAll(n.Subject(), "=?", "= ?")), "?= =?", "?=\r\n =?")
	fmt.Fprintf(&message, "From: %s\r\nTo: %s\r\nSubject: %s\r\nDate: %s\r\n", &m.From, &m.To, subject, n.Time.Format(time.RFC1123Z))
	fmt.Fprintf(&message, "Message-ID: <%s@%s>\r\nAuto-Submitted: auto-generated\r\n", n.ID, m.domain())
	if n.Event == Called {
		message.WriteString("Importance: high\r\n")
	}
	message.WriteString("MIME-Version: 1.0\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\n")
	body := quotedprintable.NewWriter(&message)
	_, _ = body.Write([]byte(n.Text())) // Writing to a buffer cannot fail.
	_ = body.Close()
	return message.Bytes()
}

// Send mails one notice. It is meant for [Channel.Send].
func (m Mail) Send(ctx context.Context, n Notice) error {
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", m.Server)
	if err != nil {
		return err
	}
	defer raw.Close()
	defer context.AfterFunc(ctx, func() { _ = raw.SetDeadline(time.Now()) })()
	step, err := m.runSMTP(raw, m.compose(n))
	if refusal, ok := errors.AsType[*textproto.Error](err); ok {
		return fmt.Errorf("the mail server answered %d to %s", refusal.Code, step) // The server's text may name people.
	} else if err != nil {
		return fmt.Errorf("%s: %w", step, err)
	}
	return nil
}

// runSMTP runs one SMTP session. With an error, step names the command that failed.
func (m Mail) runSMTP(conn net.Conn, message []byte) (step string, err error) {
	settings := m.TLS.Clone()
	settings.ServerName, _, _ = net.SplitHostPort(m.Server)
	if m.Security == ImplicitTLS {
		conn = tls.Client(conn, settings)
	}
	client, err := smtp.NewClient(conn, settings.ServerName)
	if err != nil {
		return "the connection", err
	}
	if err := client.Hello(m.domain()); err != nil {
		return "EHLO", err
	}
	if m.Security == StartTLS {
		if err := client.StartTLS(settings); err != nil {
			return "STARTTLS", err
		}
	}
	if m.Username != "" {
		if err := client.Auth(m.login(client, settings.ServerName)); err != nil {
			return "AUTH", err
		}
	}
	if err := client.Mail(m.From.Address); err != nil {
		return "MAIL FROM", err
	}
	if err := client.Rcpt(m.To.Address); err != nil {
		return "RCPT TO", err
	}
	data, err := client.Data()
	if err == nil {
		_, err = data.Write(message)
	}
	if err == nil {
		err = data.Close()
	}
	if err == nil {
		_ = conn.SetDeadline(time.Now().Add(shutdownGrace)) // The server has the message, even if QUIT fails.
		_ = client.Quit()
	}
	return "DATA", err
}

func (m Mail) login(client *smtp.Client, host string) smtp.Auth {
	if _, offered := client.Extension("AUTH"); !strings.Contains(offered, "PLAIN") && strings.Contains(offered, "LOGIN") {
		return &loginAuth{m.Username, m.Password}
	}
	return smtp.PlainAuth("", m.Username, m.Password, host)
}

// loginAuth implements AUTH LOGIN. It holds the answers that the server has not asked for yet.
type loginAuth []string

func (a *loginAuth) Start(*smtp.ServerInfo) (string, []byte, error) { return "LOGIN", nil, nil }

func (a *loginAuth) Next(_ []byte, more bool) (answer []byte, err error) {
	if more && len(*a) == 0 {
		return nil, errors.New("the server asks for more than a name and a password")
	} else if more {
		answer, *a = []byte((*a)[0]), (*a)[1:]
	}
	return answer, nil
}
