package pona

import (
	"crypto/tls"
	"crypto/x509"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/util/textfile"
)

const maxPEM = 4 << 20

func (c *Config) readPEM(key config.Key, path string) ([]byte, error) {
	text, err := textfile.Read(path, maxPEM)
	if err != nil {
		return nil, c.file.Errorf(key, "%w", err)
	}
	return text, nil
}

// readTLS reads the ca, certificate and key of a table. Each may be empty.
func (c *Config) readTLS(table config.Key, ca, certificate, key string) (*tls.Config, error) {
	t := &tls.Config{MinVersion: tls.VersionTLS12}
	if ca != "" {
		text, err := c.readPEM(table.In("ca"), ca)
		if err != nil {
			return nil, err
		}
		if t.RootCAs = x509.NewCertPool(); !t.RootCAs.AppendCertsFromPEM(text) {
			return nil, c.file.Errorf(table.In("ca"), "%s holds no PEM certificate", ca)
		}
	}
	pair, err := c.readCertificate(table, certificate, key)
	if err != nil {
		return nil, err
	}
	if pair != nil {
		t.Certificates = []tls.Certificate{*pair}
	}
	return t, nil
}

// readCertificate returns nil if there is none. Without a file of its own, the key is beside the certificate.
func (c *Config) readCertificate(table config.Key, certificate, key string) (pair *tls.Certificate, err error) {
	if certificate == "" {
		return pair, nil
	}
	chain, err := c.readPEM(table.In("certificate"), certificate)
	secret := chain
	if err == nil && key != "" {
		secret, err = c.readPEM(table.In("key"), key)
	}
	if err != nil {
		return nil, err
	}
	read, err := tls.X509KeyPair(chain, secret)
	if err != nil {
		return nil, c.file.Errorf(table.In("certificate"), "%w", err)
	}
	return &read, nil
}
