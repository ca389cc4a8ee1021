package lab

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"strings"
	"time"
)

// Authority is a certificate authority whose certificates are valid for a day.
type Authority struct {
	certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

// NewAuthority creates an authority with a self-signed root certificate.
func NewAuthority(name string) *Authority {
	a := &Authority{key: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
	template := certificateFor(name)
	template.IsCA, template.BasicConstraintsValid, template.KeyUsage = true, true, x509.KeyUsageCertSign
	a.certificate = must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, template, template, a.key.Public(), a.key))))
	return a
}

func certificateFor(name string) *x509.Certificate {
	return &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour)}
}

func asPEM(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

// PEM returns the root's certificate.
func (a *Authority) PEM() string { return asPEM("CERTIFICATE", a.certificate.Raw) }

// Issue returns a certificate for a name and for 127.0.0.1, followed by its key, as PEM.
func (a *Authority) Issue(name string) string {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := certificateFor(name)
	template.IPAddresses = []net.IP{net.IPv4(127, 0, 0, 1)}
	if strings.Contains(name, ".example") {
		template.DNSNames = []string{name}
	}
	return asPEM("CERTIFICATE", must(x509.CreateCertificate(rand.Reader, template, a.certificate, key.Public(), a.key))) +
		asPEM("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(key)))
}
