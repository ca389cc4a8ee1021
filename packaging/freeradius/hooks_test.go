package freeradius

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/aaa/admission"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// site is an operator's own virtual server. It has braces in comments, strings and regular expressions.
const site = `server mine { # }
  authorize {
    if (&User-Name =~ /^[}]#/ || "%{User-Name}" == '}') {
      pap
    }
    files
    expiration
  }
  authenticate {
  }
  preacct {
  }
  post-auth{
  }
  post-proxy {
    Post-Proxy-Type Fail {
      detail
    }
  }
}
`

func install(t *testing.T, dir string) ([]string, error) {
	t.Helper()
	c := admission.Defaults()
	return Install(dir, Settings{Config: &c, Token: "token"})
}

func configuration(t *testing.T, outer string) (dir string) {
	dir = t.TempDir()
	for name, text := range map[string]string{
		"radiusd.conf": "", "dictionary": "", "sites-available/default": outer, "sites-enabled/inner-tunnel": site,
		"mods-enabled/eap": "", "policy.d/filter": "", "mods-config/attr_filter/post-proxy": "",
	} {
		testenv.Check(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		testenv.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	testenv.Check(t, os.Symlink("../sites-available/default", filepath.Join(dir, "sites-enabled/default")))
	return dir
}

func TestInstallOnlyAddsLinesAndOnlyOnce(t *testing.T) {
	for _, outer := range []string{site, strings.ReplaceAll(site, "\n", "\r\n")} {
		dir := configuration(t, outer)
		_, err := install(t, dir)
		testenv.Check(t, err)
		if changed, err := install(t, dir); changed != nil || err != nil {
			t.Errorf("a second run has changed %q, %v", changed, err)
		}
		path := filepath.Join(dir, "sites-available/default")
		if edited := strings.Join(readConfig(path).lines, "\n") + "\n"; edited != outer {
			t.Errorf("the operator's lines have become\n%s", edited)
		}
		text, err := os.ReadFile(path)
		testenv.Check(t, err)
		for _, want := range []string{"files emsvc_standing # emsvc expiration", "Fail { emsvc_home_dead", "REJECT { # emsvc emsvc_rejected"} {
			if !strings.Contains(strings.Join(strings.Fields(string(text)), " "), want) {
				t.Errorf("there is no %q in\n%s", want, text)
			}
		}
	}
}

func TestASiteThatCannotBeReadChangesNothing(t *testing.T) {
	dir := configuration(t, strings.Replace(site, "preacct", "other", 1))
	_, err := install(t, dir)
	if _, absent := os.Stat(filepath.Join(dir, "policy.d/emsvc")); err == nil || !strings.Contains(err.Error(), "default: found no whole preacct") || absent == nil {
		t.Errorf("the error is %v, and our policy: %v", err, absent)
	}
}

func FuzzSite(f *testing.F) {
	f.Add(site)
	f.Fuzz(func(t *testing.T, content string) {
		file := &configFile{lines: strings.Split(content, "\n")}
		before := len(file.lines)
		file.insertStanding()
		file.insertFirst("ours", "post-auth", "Post-Auth-Type REJECT")
		if len(file.lines) < before+2 {
			t.Fatalf("the lines are %q", file.lines)
		}
	})
}
