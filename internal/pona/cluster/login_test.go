package cluster

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nkeys"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// selfSigned returns the files of a certificate that is its own authority.
func selfSigned(t *testing.T, address string) (certificate, key string) {
	host, _, _ := net.SplitHostPort(address)
	public, private, err := ed25519.GenerateKey(nil)
	testenv.Check(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.ParseIP(host)}, IsCA: true, BasicConstraintsValid: true}
	signed, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	testenv.Check(t, err)
	secret, err := x509.MarshalPKCS8PrivateKey(private)
	testenv.Check(t, err)
	write := func(kind string, der []byte) string {
		return writeFile(t, filepath.Join(t.TempDir(), "pem"), string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	return write("CERTIFICATE", signed), write("PRIVATE KEY", secret)
}

func TestTLS(t *testing.T) {
	t.Parallel()
	s := newServer(t, passwordLogin)
	serverCertificate, serverKey := selfSigned(t, s.client)
	certificate, key := selfSigned(t, s.client)
	s.config += fmt.Sprintf("tls { cert_file: %q, key_file: %q, ca_file: %q, verify: true }", serverCertificate, serverKey, certificate)
	s.start()
	join := func(to *server, ca, certificate, key string) *pona {
		p := newPONA(t, 1, []*server{to})
		p.setup.CA, p.setup.Certificate, p.setup.Key = ca, certificate, key
		return p.join()
	}
	join(s, serverCertificate, certificate, key).awaitStored()
	join(s, serverCertificate, "", "").awaitAlarm("not connected")
	join(s, certificate, certificate, key).awaitAlarm("certificate")
	join(oneServer(t)[0], serverCertificate, certificate, key).awaitAlarm("secure connection not available")
}

func TestPasswordsAndTokens(t *testing.T) {
	t.Parallel()
	wrong := newPONA(t, 1, oneServer(t))
	writeFile(t, wrong.setup.PasswordFile, "mistyped")
	wrong.join().awaitAlarm("authorization violation")

	s := newServer(t, `authorization { token: "s3cret" }`)
	p := newPONA(t, 1, []*server{s})
	p.setup = Config{Servers: p.setup.Servers, TokenFile: p.setup.PasswordFile}
	p.join().awaitAlarm("not connected")
	s.start()
	p.awaitStored()
}

func TestCredentials(t *testing.T) {
	t.Parallel()
	pair := func(prefix nkeys.PrefixByte) (nkeys.KeyPair, string) {
		keys, err := nkeys.CreatePair(prefix)
		testenv.Check(t, err)
		public, err := keys.PublicKey()
		testenv.Check(t, err)
		return keys, public
	}
	jwt := func(issuer nkeys.KeyPair, subject, claims string) string {
		public, _ := issuer.PublicKey()
		encode := base64.RawURLEncoding.EncodeToString
		text := encode([]byte(`{"typ":"JWT","alg":"ed25519-nkey"}`)) + "." +
			encode(fmt.Appendf(nil, `{"iss":%q,"sub":%q,"iat":1,"nats":{"version":2,%s}}`, public, subject, claims))
		signature, err := issuer.Sign([]byte(text))
		testenv.Check(t, err)
		return text + "." + encode(signature)
	}
	operator, operatorID := pair(nkeys.PrefixByteOperator)
	account, accountID := pair(nkeys.PrefixByteAccount)
	_, systemID := pair(nkeys.PrefixByteAccount)
	user, userID := pair(nkeys.PrefixByteUser)
	const unlimited = `"subs":-1,"data":-1,"payload":-1`
	s := newServer(t, fmt.Sprintf("operator: %q\nsystem_account: %s\nresolver: MEMORY\nresolver_preload { %[2]s: %q, %s: %q }",
		jwt(operator, operatorID, `"type":"operator"`), systemID, jwt(operator, systemID, `"type":"account"`),
		accountID, jwt(operator, accountID, `"type":"account","limits":{"conn":-1,"imports":-1,"disk_storage":-1,`+unlimited+`}`)))
	s.start()
	seed, _ := user.Seed()
	p := newPONA(t, 1, []*server{s})
	p.setup = Config{Servers: p.setup.Servers, Credentials: writeFile(t, p.setup.PasswordFile, fmt.Sprintf(
		"-----BEGIN NATS USER JWT-----\n%s\n------END NATS USER JWT------\n\n-----BEGIN USER NKEY SEED-----\n%s\n------END USER NKEY SEED------\n",
		jwt(account, userID, `"type":"user",`+unlimited), seed))}
	p.join().awaitStored()
}

func TestLeastPermissions(t *testing.T) {
	t.Parallel()
	s := newServer(t, `authorization { users: [{ user: pona, password: "s3cret", permissions: {
		publish: ["emsvc.>", "$JS.API.>", "$JS.FC.>", "$KV.>", "$O.>"], subscribe: ["emsvc.>"] } }] }`)
	s.start()
	a, b := newPONA(t, 1, []*server{s}).withFile(), newPONA(t, 2, []*server{s}).withFile().join()
	content := strings.Repeat("x", pieceSize+1)
	writeFile(t, a.path, content)
	meet(a.join(), b)
	b.awaitFile(content)
}

func TestConfig(t *testing.T) {
	const servers = "servers = ['tls://a:4222', 'b', '[::1]:4222']\n"
	dir := t.TempDir()
	for text, want := range map[string]string{
		"":                                     "",
		"user = 'a'\npassword_file = 'p'":      "cluster.servers: is missing",
		"servers = ['']":                       ":2: cluster.servers: number 1 must be like",
		"servers = ['a', 'http://b']":          "number 2 must be like",
		"servers = ['a:99999']":                "must be like",
		"servers = ['nats://me:s3cret@a']":     "contains a secret",
		servers + "user = 'a'":                 ":3: cluster.user: needs a password_file",
		servers + "key = 'a'":                  "needs a certificate",
		servers + "replicas = 6":               "from 1 to 5",
		servers + "token_file = 'missing'":     filepath.Join(dir, "missing"),
		servers + "ca = 'pona.toml'":           "cluster.ca: ",
		servers + "credentials = 'pona.toml'":  "cluster.credentials: ",
		servers + "key='a'\ncertificate = 'b'": "cluster.certificate: ",
	} {
		var read struct {
			Cluster Config `toml:"cluster"`
		}
		file, err := config.Load(writeFile(t, filepath.Join(dir, "pona.toml"), "[cluster]\n"+text), &read)
		testenv.Check(t, err)
		err = read.Cluster.Check(file)
		if err == nil {
			_, err = read.Cluster.login(config.File{})
		}
		if got := fmt.Sprint(err); (err == nil) != (want == "") || !strings.Contains(got, want) || strings.Contains(got, "s3cret") {
			t.Errorf("%s: %v", text, err)
		}
	}
}
