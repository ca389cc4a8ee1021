package sitekey

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// The relay's sample was derived from the site's with Python's cryptography package.
const secretSample, relaySample = "testdata/site-v1.json", "testdata/relay-v1.json"

var node = chain.MAC{2, 5: 1}

func contents(t testing.TB, path string) []byte {
	b, err := os.ReadFile(path)
	testenv.Check(t, err)
	return b
}

func TestVersion1(t *testing.T) {
	secret, err := secretFormat.Read(secretSample)
	testenv.Check(t, err)
	enrolled := NewSecret(secret).Enroll(node, FirstKeyNumber)
	if file, err := enrolled.Encode(); err != nil || !bytes.Equal(file, contents(t, relaySample)) {
		t.Errorf("enrolling gave %s, %v", file, err)
	}
	if read, err := ReadCredentials(relaySample); err != nil || *read != enrolled {
		t.Errorf("read %+v, %v", read, err)
	}
}

func TestRefusedFiles(t *testing.T) {
	for _, c := range []struct{ sample, pattern, replacement, want string }{
		{secretSample, `"version": 1`, `"version": 2`, "site secret version 2, but this program reads version 1"},
		{secretSample, `"0001`, `"01`, "not 64 hexadecimal digits"},
		{secretSample, `"0001.*"`, `null`, "holds no secret"},
		{secretSample, `site secret`, `relay key`, "not a site secret file"},
		{relaySample, `"version": 1`, `"version": 2`, "relay key version 2, but this program reads version 1"},
		{relaySample, `00:01"`, `00:02"`, "do not belong together"},
		{relaySample, `"key_number": 1`, `"key_number": 2`, "do not belong together"},
		{relaySample, `"identity_seed.*`, ``, "do not belong together"},
		{relaySample, `"hop_key.*`, ``, "do not belong together"},
	} {
		path := filepath.Join(t.TempDir(), "key")
		edited := regexp.MustCompile(c.pattern).ReplaceAll(contents(t, c.sample), []byte(c.replacement))
		testenv.Check(t, os.WriteFile(path, edited, 0o600))
		var err error
		if c.sample == secretSample {
			_, err = OpenSecret(path)
		} else {
			_, err = ReadCredentials(path)
		}
		if err == nil || !strings.HasPrefix(err.Error(), path) || !strings.Contains(err.Error(), c.want) || !bytes.Equal(contents(t, path), edited) {
			t.Errorf("%s with %s changed: got %v, want %q and the file left alone", c.sample, c.pattern, err, c.want)
		}
	}
}

func TestRacingOpenersShareOneSecret(t *testing.T) {
	path := filepath.Join(t.TempDir(), "site.key")
	var (
		openers sync.WaitGroup
		keys    [4]Public
	)
	for i := range keys {
		openers.Go(func() {
			if secret, err := OpenSecret(path); err != nil {
				t.Error(err)
			} else {
				keys[i] = secret.Keys()
			}
		})
	}
	openers.Wait()
	other, err := OpenSecret(path + ".other")
	testenv.Check(t, err)
	if k := keys[0]; keys != [...]Public{k, k, k, k} || k == other.Keys() {
		t.Errorf("got %x, and %x for another site", keys, other.Keys())
	}
}

func TestKeysAndSignaturesServeOnePurpose(t *testing.T) {
	ours, theirs := NewSecret(Key{1}), NewSecret(Key{2})
	own := ours.Enroll(node, 1)
	for _, other := range []Credentials{ours.Enroll(node, 2), ours.Enroll(chain.MAC{2}, 1), theirs.Enroll(node, 1)} {
		if other.HopKey == own.HopKey || other.IdentitySeed == own.IdentitySeed {
			t.Errorf("%+v shares a key", other.Certificate)
		}
	}
	key, signature := ours.Public(), ours.Sign("a", []byte("bc"))
	if !key.Verifies("a", []byte("bc"), signature) || key.Verifies("ab", []byte("c"), signature) || own.Certificate.IssuedBy(theirs.Public()) {
		t.Error("a signature is good for the wrong thing")
	}
}

func FuzzKeyText(f *testing.F) {
	for _, seed := range []string{"", strings.Repeat("aB", 32), strings.Repeat("0", 66), strings.Repeat("g", 64)} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		var key Key
		if key.UnmarshalText(text) == nil {
			if again, _ := key.MarshalText(); !bytes.EqualFold(again, text) {
				t.Errorf("%q became %q", text, again)
			}
		}
	})
}
