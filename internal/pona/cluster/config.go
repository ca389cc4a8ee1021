package cluster

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/util/textfile"
)

const (
	maxReplicas   = 5 // JetStream's limit
	maxSecretFile = 64 << 10
)

// Config is the [cluster] table.
type Config struct {
	Servers      []string `toml:"servers"`
	User         string   `toml:"user"`
	PasswordFile string   `toml:"password_file"`
	TokenFile    string   `toml:"token_file"`
	Credentials  string   `toml:"credentials"`
	CA           string   `toml:"ca"`
	Certificate  string   `toml:"certificate"`
	Key          string   `toml:"key"`
	Replicas     uint8    `toml:"replicas"`
}

// Check validates the table and resolves its relative paths. It reads no file.
func (c *Config) Check(file config.File) error {
	var problems []error
	refuse := func(wrong bool, key, why string) {
		if wrong {
			problems = append(problems, file.Errorf(config.Key{"cluster", key}, "%s", why))
		}
	}
	for i, server := range c.Servers {
		if err := checkServer(server); err != nil { // The address is not quoted, because it may contain a password.
			refuse(true, "servers", fmt.Sprintf("number %d %v", i+1, err))
		}
	}
	given := c.Replicas != 0
	for _, path := range []*string{&c.PasswordFile, &c.TokenFile, &c.Credentials, &c.CA, &c.Certificate, &c.Key} {
		*path = file.Resolve(*path)
		given = given || *path != ""
	}
	refuse(given && len(c.Servers) == 0, "servers", `is missing: list the NATS servers, as in ["tls://nats1.example.net:4222"]`)
	refuse(c.User != "" && c.PasswordFile == "", "user", "needs a password_file")
	refuse(c.User == "" && c.PasswordFile != "", "password_file", "needs a user")
	refuse(c.TokenFile != "" && c.User != "", "token_file", "cannot be used together with user")
	refuse(c.Credentials != "" && c.User+c.TokenFile != "", "credentials", "cannot be used together with user or token_file")
	refuse(c.Certificate != "" && c.Key == "", "certificate", "needs a key")
	refuse(c.Certificate == "" && c.Key != "", "key", "needs a certificate")
	refuse(c.Replicas > maxReplicas, "replicas", "must be from 1 to 5")
	return errors.Join(problems...)
}

func checkServer(server string) error {
	if !strings.Contains(server, "://") {
		server = "nats://" + server
	}
	u, err := url.Parse(server)
	if err == nil && u.Port() != "" {
		_, err = strconv.ParseUint(u.Port(), 10, 16)
	}
	switch {
	case err != nil, u.Scheme != "nats" && u.Scheme != "tls", u.Hostname() == "", u.Path != "", u.RawQuery != "", strings.Contains(server, ","):
		return errors.New(`must be like "nats://host:4222" or "tls://host:4222"`)
	case u.User != nil:
		return errors.New("contains a secret: use user and password_file, or token_file")
	}
	return nil
}

// CheckSecrets returns the problems with the files that are read at each attempt to connect.
func (c *Config) CheckSecrets(file config.File) error {
	_, err := c.login(file)
	return err
}

// login reads the secrets, and returns the NATS options that authenticate with them.
func (c *Config) login(file config.File) (options []nats.Option, err error) {
	var problems []error
	note := func(key string, err error) {
		if err != nil {
			problems = append(problems, file.Errorf(config.Key{"cluster", key}, "%w", err))
		}
	}
	read := func(key, path string) string {
		text, err := textfile.Read(path, maxSecretFile)
		secret := strings.TrimRight(string(text), "\r\n")
		if err == nil && secret == "" {
			err = fmt.Errorf("%s is empty", path)
		}
		note(key, err)
		return secret
	}
	if c.PasswordFile != "" {
		options = append(options, nats.UserInfo(c.User, read("password_file", c.PasswordFile)))
	}
	if c.TokenFile != "" {
		options = append(options, nats.Token(read("token_file", c.TokenFile)))
	}
	if c.Credentials != "" {
		if text := read("credentials", c.Credentials); text != "" {
			_, err := nkeys.ParseDecoratedUserNKey([]byte(text))
			note("credentials", err)
		}
		options = append(options, nats.UserCredentials(c.Credentials))
	}
	if c.CA != "" {
		note("ca", nats.RootCAs(c.CA)(new(nats.Options)))
		options = append(options, nats.RootCAs(c.CA))
	}
	if c.Certificate != "" {
		_, err := tls.LoadX509KeyPair(c.Certificate, c.Key)
		note("certificate", err)
		options = append(options, nats.ClientCert(c.Certificate, c.Key))
	}
	return options, errors.Join(problems...)
}
