package admission

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/util/statefile"
	"github.com/emsvc/emsvc/internal/util/textfile"
)

const (
	maxVLAN, maxRules, maxSecret = 4094, 16, 256
	minRate                      = 128_000 // bits a second of a G.711 call, with its frame headers
	dynamicAuthorizationPort     = 3799    // RFC 5176 §2.3
	// callAllowance is the time that a session timeout allows for the call itself, in addition to the callback window.
	callAllowance = time.Hour
)

// Config is the [admission] table.
type Config struct {
	Listen netip.AddrPort `toml:"listen"`
	// URL is the address at which FreeRADIUS reaches the endpoint, if that differs from Listen.
	URL         string `toml:"url"`
	Certificate string `toml:"certificate"`
	Key         string `toml:"key"`
	// CA is the certificate authority with which FreeRADIUS verifies Certificate. The default is the system's.
	CA string `toml:"ca"`

	Unsubscribed bool `toml:"unsubscribed"`
	// PublicIdentity and PublicPassword are the credentials that access points advertise. They come from the [advertise] table.
	PublicIdentity string
	PublicPassword string
	DeviceCA       string `toml:"device_ca"`

	VLAN        uint16   `toml:"vlan"`
	FilterID    string   `toml:"filter_id"`
	FilterRules []string `toml:"filter_rules"`
	Rate        uint32   `toml:"bits_per_second"`
	QoSProfile  uint32   `toml:"qos_profile"`

	NAS    map[string]NASConfig `toml:"nas"`
	RADIUS RADIUSConfig         `toml:"radius"`
}

// NASConfig is a group of access points (network access servers) that accept RFC 5176 requests with the same secret.
type NASConfig struct {
	Network    netip.Prefix `toml:"network"`
	Port       uint16       `toml:"port"`
	SecretFile string       `toml:"secret_file"`
}

// RADIUSConfig says where the PONA sends its own requests to FreeRADIUS.
type RADIUSConfig struct {
	Server     netip.AddrPort `toml:"server"`
	Accounting netip.AddrPort `toml:"accounting"`
	SecretFile string         `toml:"secret_file"`
}

// Defaults returns the values of the keys that a file leaves out.
func Defaults() Config {
	return Config{Unsubscribed: true, Rate: 1_000_000, QoSProfile: 1}
}

// Enabled reports whether there is an [admission] table.
func (c *Config) Enabled() bool { return c.Listen.IsValid() }

var (
	// Values that are written into FreeRADIUS's configuration must match these, because other characters are special there.
	plainText = regexp.MustCompile(`^[A-Za-z0-9 @._+:/,=!-]{0,200}$`)
	plainURL  = regexp.MustCompile(`^(https?://[][A-Za-z0-9.:/_-]{1,200})?$`)
	ipRule    = regexp.MustCompile(`^(permit|deny) (in|out) \S+ from .+ to .+$`)
)

// Check checks the table, and resolves its paths.
func (c *Config) Check(file config.File) error {
	if !file.Has("admission") {
		return nil
	}
	var problems []error
	require := func(holds bool, otherwise string, key ...string) {
		if !holds {
			problems = append(problems, file.Errorf(config.Key{"admission"}.In(key...), "%s", otherwise))
		}
	}
	for _, path := range []*string{&c.Certificate, &c.Key, &c.CA, &c.DeviceCA, &c.RADIUS.SecretFile} {
		*path = file.Resolve(*path)
	}
	if !file.Has("admission", "filter_rules") { // The default blocks all IP, because a call needs none.
		c.FilterRules = []string{"deny in ip from any to any", "deny out ip from any to any"}
	}
	const notPlain = "may have at most 200 letters, digits, spaces and any of @._+:/,=!-"
	require(c.Listen.Port() != 0, `must be an address and port such as "127.0.0.1:8082"`, "listen")
	require(c.URL != "" || !c.Listen.Addr().IsUnspecified(), "is needed to listen on every address", "url")
	require(plainURL.MatchString(c.URL), `is not a URL such as "https://pona.example.org:8082"`, "url")
	require(c.Key == "" || c.Certificate != "", "needs a certificate", "key")
	require(c.VLAN >= 1 && c.VLAN <= maxVLAN, "must be the emergency VLAN, from 1 to 4094", "vlan")
	require(c.Rate >= minRate, "must be at least 128000, or no call fits", "bits_per_second")
	require(c.PublicIdentity == "" || c.Unsubscribed, "would refuse the public credentials of [advertise]", "unsubscribed")
	if !plainText.MatchString(c.PublicIdentity) || !plainText.MatchString(c.PublicPassword) {
		problems = append(problems, file.Errorf(config.Key{"advertise"}, "to work with FreeRADIUS, the credentials %s", notPlain))
	}
	require(plainText.MatchString(c.FilterID), notPlain, "filter_id")
	require(len(c.FilterRules) <= maxRules, "has more than 16 rules", "filter_rules")
	for _, rule := range c.FilterRules {
		require(plainText.MatchString(rule) && ipRule.MatchString(rule), fmt.Sprintf(`%q is not a rule such as "deny in ip from any to any"`, rule), "filter_rules")
	}
	require(!file.Has("admission", "radius") || c.RADIUS.SecretFile != "", "is missing", "radius", "secret_file")
	for name, nas := range c.NAS {
		require(nas.Network.IsValid(), `must be a network such as "192.0.2.0/24"`, "nas", name, "network")
		require(nas.SecretFile != "", "is missing", "nas", name, "secret_file")
		c.NAS[name] = NASConfig{nas.Network, cmp.Or(nas.Port, dynamicAuthorizationPort), file.Resolve(nas.SecretFile)}
	}
	return errors.Join(problems...)
}

// Alarms returns warnings about settings that are allowed but unsafe.
func (c *Config) Alarms() []string {
	if c.Enabled() && c.Certificate == "" && !c.Listen.Addr().IsLoopback() {
		return []string{"[admission] has no certificate, so its token and callers' identities cross the network unencrypted: set admission.certificate"}
	}
	return nil
}

// Endpoint returns the URL to which FreeRADIUS sends its questions.
func (c *Config) Endpoint() string {
	scheme := "http://"
	if c.Certificate != "" {
		scheme = "https://"
	}
	return cmp.Or(strings.TrimRight(c.URL, "/"), scheme+c.Listen.String())
}

// SessionTimeout returns a Session-Timeout, in seconds, that covers a call and the callback window after it.
func SessionTimeout(window time.Duration) uint32 { return uint32((callAllowance + window).Seconds()) }

var tokenFile = statefile.Format[string]{Name: "admission token", Version: 1}

// Token returns the password of the decision endpoint. It creates the password on first use.
func Token(stateDir string) (string, error) {
	path := filepath.Join(stateDir, "admission-token.json")
	if token, err := tokenFile.Read(path); !errors.Is(err, os.ErrNotExist) {
		if err == nil && (len(token) < 16 || !plainText.MatchString(token)) {
			return "", fmt.Errorf("%s: the token must be at least 16 letters and digits", path)
		}
		return token, err
	}
	if err := tokenFile.Create(path, rand.Text()); err != nil && !errors.Is(err, os.ErrExist) {
		return "", err
	}
	return tokenFile.Read(path)
}

// ReadSecret reads a RADIUS secret.
func ReadSecret(path string) ([]byte, error) {
	text, err := textfile.Read(path, maxSecret)
	secret := strings.TrimRight(string(text), "\r\n")
	if err == nil && secret == "" {
		err = fmt.Errorf("%s is empty", path)
	}
	return []byte(secret), err
}

// nasAt returns the group with the longest prefix that contains an address.
func (c *Config) nasAt(address netip.Addr) (NASConfig, bool) {
	var groups []NASConfig
	for _, nas := range c.NAS {
		if nas.Network.Contains(address) {
			groups = append(groups, nas)
		}
	}
	if groups == nil {
		return NASConfig{}, false
	}
	return slices.MaxFunc(groups, func(a, b NASConfig) int { return a.Network.Bits() - b.Network.Bits() }), true
}
