package conf

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestNotifyMistakesNameLineAndKey(t *testing.T) {
	const start = "ports = [\"eth0\"]\nrouting.default = \"sip:psap@192.0.2.2\"\n"
	for text, want := range map[string]string{
		"[notify.a]": ":3: notify.a: needs a webhook",
		"[notify.a]\nwebhook = \"ftp://192.0.2.2\"":            ":4: notify.a.webhook: is not an http",
		"[notify.a]\nwebhook = \"https://192.0.2.2\"":          ":3: notify.a.secret_file: goes with a webhook",
		"[notify.a]\nemail = \"a@example.org\"":                ":4: notify.a.email: needs an [smtp]",
		"[notify.a]\nemail = \"a@example.org\\nBcc: b@c.org\"": ":4: notify.a.email: \"a@example.org\\nBcc",
		"[notify.a]\nsip = \"desk\"":                           ":4: notify.a.sip: \"desk\" is not a SIP URI",
		"[notify.a]\nevents = [\"calls\"]":                     ":4: notify.a.events: \"calls\" is not one of",
		"[notify.a]\nplaces = [{ bilding = \"A\" }]":           ":4: notify.a.places.bilding: unknown key; did you mean",
		"[smtp]\nusername = \"a\"\ntls = \"never\"":            ":4: smtp.username: needs TLS",
		"[calls]\nkeep = \"-1h\"":                              ":4: calls.keep: must be",
		"test_interval = \"1m\"":                               ":3: test_interval: must be from 1s to 15s",
	} {
		path := filepath.Join(t.TempDir(), "pona.toml")
		if err := os.WriteFile(path, []byte(start+text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Load(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, not %q", text, err, want)
		}
	}
}
