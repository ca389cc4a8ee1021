// Package admission lets emergency callers onto networks that demand credentials. FreeRADIUS
// authenticates; this package decides what follows, and ends each entry when its time is up.
package admission

import (
	"encoding/hex"
	"errors"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/emsvc/emsvc/chain"
)

// FreeRADIUS is given the same patterns, so they keep to what POSIX and PCRE have in common.
const (
	// AskingPattern matches an identity that tries to ask for emergency entry, however badly.
	AskingPattern = `[{]([^{}]*[|,])?sm=2([^0-9]|$)`
	// DecoratedPattern matches one that does it well. Group 6 is the user, and 7 the realm with its @.
	DecoratedPattern = `^([^{}@!]+!)*([{][^{}]+[}])*[{]([^{}]+[|,])?sm=2([|,][^{}]+)?[}]([{][^{}]+[}])*([^{}@]*)(@[^{}@]+)?$`
	// MACPattern matches a MAC in any of its spellings.
	MACPattern = `([0-9A-Fa-f]{2}[-:.]?){5}[0-9A-Fa-f]{2}`
)

const maxIdentity = 253 // RFC 7542 §2.3

var (
	asking     = regexp.MustCompile(AskingPattern)
	decorated  = regexp.MustCompile(DecoratedPattern)
	wholeMAC   = regexp.MustCompile(`^` + MACPattern + `$`)
	separators = strings.NewReplacer("-", "", ":", "", ".", "")

	errMalformed = errors.New("the identity is not of the form {sm=2}user@realm")
)

// Identity is an outer EAP identity.
type Identity struct {
	// Emergency says that it had the decoration sm=2. Name is what follows the decorations, or else all of it.
	Emergency bool
	Name      string
}

// parseIdentity fails only on an identity that asks for emergency entry. No other is our business.
func parseIdentity(text string) (Identity, error) {
	if !asking.MatchString(text) {
		return Identity{Name: text}, nil
	}
	parts := decorated.FindStringSubmatch(text)
	if parts == nil || parts[6]+parts[7] == "" || !printable(text) {
		return Identity{}, errMalformed
	}
	return Identity{Emergency: true, Name: parts[6] + parts[7]}, nil
}

func (i Identity) user() string {
	user, _, _ := strings.Cut(i.Name, "@")
	return user
}

func printable(text string) bool {
	return len(text) <= maxIdentity && utf8.ValidString(text) && !strings.ContainsFunc(text, unicode.IsControl)
}

// ParseStation reads a MAC as access points and certificates spell it.
func ParseStation(text string) (mac chain.MAC, ok bool) {
	if !wholeMAC.MatchString(text) {
		return mac, false
	}
	_, err := hex.Decode(mac[:], []byte(separators.Replace(text)))
	return mac, err == nil && mac.Unicast()
}
