package console

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/util/statefile"
)

const (
	credentialsFile = "console.json"
	maxCredentials  = 256
	// keyPrefix lets people and secret scanners recognise a leaked key.
	keyPrefix = "emsvc_"
)

// Role is what a credential may do.
type Role string

// A viewer sees everything, and an administrator may also import places.
const (
	Viewer        Role = "viewer"
	Administrator Role = "administrator"
)

// Credential is the user that a key belongs to.
type Credential struct {
	Name    string    `json:"name"`
	Role    Role      `json:"role"`
	Created time.Time `json:"created"`
}

// storedCredential is a credential with the hash of its key. It needs no salt and no slow
// hash, because a key is 130 random bits and never chosen by a person.
type storedCredential struct {
	Credential
	SHA256 []byte `json:"sha256"`
}

var (
	credentialsFormat = statefile.Format[[]storedCredential]{Name: "console credentials", Version: 1}
	credentialName    = regexp.MustCompile(`^[\pL\pN][\pL\pM\pN._@-]{0,63}$`)
)

// CheckName rejects a name that would not be safe in a log, in the history of imports or in a shell command.
func CheckName(name string) error {
	if !credentialName.MatchString(name) {
		return fmt.Errorf("%q is not a name such as front-desk: use up to 64 letters, digits and . _ @ -", name)
	}
	return nil
}

// Credentials is the set of credentials in the state directory that it names. Each use reads the file, so a change takes effect at once.
type Credentials string

func (c Credentials) path() string { return filepath.Join(string(c), credentialsFile) }

func (c Credentials) read() ([]storedCredential, error) {
	all, err := credentialsFormat.Read(c.path())
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	}
	return all, err
}

func (c Credentials) change(edit func([]storedCredential) ([]storedCredential, error)) error {
	unlock, err := statefile.Lock(c.path())
	if err != nil {
		return err
	}
	defer unlock()
	all, err := c.read()
	if err != nil {
		return err
	}
	all, err = edit(all)
	if err != nil {
		return err
	}
	return credentialsFormat.Write(c.path(), all)
}

func named(name string) func(storedCredential) bool {
	return func(s storedCredential) bool { return strings.EqualFold(s.Name, name) }
}

// Add creates a credential, whose name must have passed [CheckName]. It returns the key, of which only a hash is stored.
func (c Credentials) Add(who Credential) (key string, err error) {
	key = keyPrefix + rand.Text()
	hash := sha256.Sum256([]byte(key))
	return key, c.change(func(all []storedCredential) ([]storedCredential, error) {
		if slices.ContainsFunc(all, named(who.Name)) {
			return nil, fmt.Errorf("%s has a key already: revoke that first", who.Name)
		} else if len(all) >= maxCredentials {
			return nil, fmt.Errorf("there are %d keys already, which is the limit", maxCredentials)
		}
		return append(all, storedCredential{who, hash[:]}), nil
	})
}

// Revoke removes a credential.
func (c Credentials) Revoke(name string) (was Credential, err error) {
	err = c.change(func(all []storedCredential) ([]storedCredential, error) {
		at := slices.IndexFunc(all, named(name))
		if at < 0 {
			return nil, fmt.Errorf("there is no key for %q", name)
		}
		was = all[at].Credential
		return slices.Delete(all, at, at+1), nil
	})
	return was, err
}

// List returns all credentials, oldest first.
func (c Credentials) List() ([]Credential, error) {
	all, err := c.read()
	list := []Credential{}
	for _, s := range all {
		list = append(list, s.Credential)
	}
	return list, err
}

func (c Credentials) find(key string) (who Credential, found bool, err error) {
	all, err := c.read()
	hash := sha256.Sum256([]byte(key))
	for _, s := range all {
		if subtle.ConstantTimeCompare(s.SHA256, hash[:]) == 1 {
			return s.Credential, true, nil
		}
	}
	return who, false, err
}
