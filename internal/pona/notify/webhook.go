package notify

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// Webhook posts notices as JSON, signed according to the Standard Webhooks specification.
type Webhook struct {
	URL    string
	Secret []byte
	TLS    *tls.Config
	// Dial opens the connection. If it is nil, package net does.
	Dial DialFunc
}

// DialFunc is like [net.Dialer.DialContext].
type DialFunc func(ctx context.Context, network, address string) (net.Conn, error)

// ParseSecret decodes a signing secret, which is base64 with an optional "whsec_" prefix.
func ParseSecret(text string) ([]byte, error) {
	const least = 24
	secret, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(strings.TrimSpace(text), "whsec_"))
	if err != nil || len(secret) < least {
		return nil, fmt.Errorf("must hold at least %d bytes in base64, as from `openssl rand -base64 32`", least)
	}
	return secret, nil
}

func sign(secret []byte, id, timestamp string, body []byte) string {
	mac := hmac.New(sha256.New, secret)
	fmt.Fprintf(mac, "%s.%s.%s", id, timestamp, body)
	return "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

// Send posts one notice. It is meant for [Channel.Send].
func (w Webhook) Send(ctx context.Context, n Notice) error {
	body, err := json.Marshal(struct {
		Version int `json:"version"`
		Notice
		Text string `json:"text"`
	}{1, n, n.Text()})
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, w.URL, bytes.NewReader(body))
	if err != nil {
		return withoutURL(err)
	}
	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	request.Header = http.Header{
		"Content-Type": {"application/json"}, "User-Agent": {"emsvc"},
		"Webhook-Id": {n.ID}, "Webhook-Timestamp": {timestamp}, "Webhook-Signature": {sign(w.Secret, n.ID, timestamp, body)},
	}
	client := http.Client{
		Transport: &http.Transport{DialContext: w.Dial, TLSClientConfig: w.TLS, DisableKeepAlives: true, MaxResponseHeaderBytes: 64 << 10},
		// Redirects are not followed, so that a caller's location goes only to the URL that the operator configured.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(request)
	if err != nil {
		return withoutURL(err)
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return fmt.Errorf("answered %d %s", response.StatusCode, http.StatusText(response.StatusCode))
	}
	return nil
}

// withoutURL removes the URL from an error before it is logged, because a webhook's URL often contains a secret.
func withoutURL(err error) error {
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		return wrapped.Err
	}
	return err
}
