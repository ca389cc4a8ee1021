// Package admission gives emergency callers access to networks that require credentials. FreeRADIUS authenticates a
// device. This package decides which access it gets, and ends that access when its time is up.
//
// One lock guards the table of sessions, which the HTTP handlers, Diameter and [Service.Run] share. It is
// never held across I/O, and [Options.Publish] is the only callback that runs under it.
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

// FreeRADIUS is given the same patterns, so they use only what POSIX and PCRE have in common.
const (
	// AskingPattern matches an identity that tries to request emergency access, even if it is malformed.
	AskingPattern = `[{]([^{}]*[|,])?sm=2([^0-9]|$)`
	// DecoratedPattern matches a well-formed request. Group 6 is the user, and group 7 is the realm with its @.
	DecoratedPattern = `^([^{}@!]+!)*([{][^{}]+[}])*[{]([^{}]+[|,])?sm=2([|,][^{}]+)?[}]([{][^{}]+[}])*([^{}@]*)(@[^{}@]+)?$`
	// MACPattern matches a MAC address in any of its common notations.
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
	// Emergency says that the identity has the decoration sm=2. Name is the part
	// after the decorations, or the whole of an ordinary identity.
	Emergency bool
	Name      string
}

// parseIdentity fails only on a malformed request for emergency access. Any other identity is returned unchanged.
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

// ParseStation parses a unicast MAC address in the notations that access points and certificates use.
func ParseStation(text string) (mac chain.MAC, ok bool) {
	if !wholeMAC.MatchString(text) {
		return mac, false
	}
	_, err := hex.Decode(mac[:], []byte(separators.Replace(text)))
	return mac, err == nil && mac.Unicast()
}
