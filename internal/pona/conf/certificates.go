package conf

import (
	"crypto/tls"
	"crypto/x509"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/util/textfile"
)

const maxPEM = 4 << 20

func (r secretReader) readPEM(key config.Key, path string) ([]byte, error) {
	text, err := textfile.Read(path, maxPEM)
	if err != nil {
		return nil, r.config.File.Errorf(key, "%w", err)
	}
	return text, nil
}

// readTLS reads the ca, certificate and key files of a table. Each name may be empty. The result is nil after an error.
func (r secretReader) readTLS(table config.Key, ca, certificate, key string) (*tls.Config, error) {
	t := &tls.Config{MinVersion: tls.VersionTLS12}
	if ca != "" {
		text, err := r.readPEM(table.In("ca"), ca)
		if err != nil {
			return nil, err
		}
		t.RootCAs = x509.NewCertPool()
		found := t.RootCAs.AppendCertsFromPEM(text)
		if !found {
			return nil, r.config.File.Errorf(table.In("ca"), "%s holds no PEM certificate", ca)
		}
	}
	pair, err := r.readCertificate(table, certificate, key)
	if err != nil {
		return nil, err
	}
	if pair != nil {
		t.Certificates = []tls.Certificate{*pair}
	}
	return t, nil
}

// readCertificate returns nil if no certificate is named. If no key is named, the key is in the certificate's file.
func (r secretReader) readCertificate(table config.Key, certificate, key string) (pair *tls.Certificate, err error) {
	if certificate == "" {
		return pair, nil
	}
	chain, err := r.readPEM(table.In("certificate"), certificate)
	secret := chain
	if err == nil && key != "" {
		secret, err = r.readPEM(table.In("key"), key)
	}
	if err != nil {
		return nil, err
	}
	read, err := tls.X509KeyPair(chain, secret)
	if err != nil {
		return nil, r.config.File.Errorf(table.In("certificate"), "%s and its key cannot be used: %w", certificate, err)
	}
	return &read, nil
}
