package freeradius

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// addedSuffix ends each line that Install adds to the operator's files, so that a later run can find the line.
const addedSuffix = " # emsvc"

// configFile is one of the operator's FreeRADIUS files, as it is being edited. err is the first error so far.
type configFile struct {
	path  string
	lines []string
	err   error
}

// readConfig reads a file, without the lines that an earlier run added. For a symbolic link it records the path of the
// target, so that writing the file does not replace the link.
func readConfig(path string) *configFile {
	t := &configFile{path: path}
	var info os.FileInfo
	info, t.err = os.Stat(path)
	if t.err == nil && (!info.Mode().IsRegular() || info.Size() > maxFile) {
		t.err = fmt.Errorf("%s is not a file of at most 4 MB", path)
	}
	if t.err != nil {
		return t
	}
	target, err := filepath.EvalSymlinks(path)
	content, readErr := os.ReadFile(path)
	t.path, t.err = target, errors.Join(err, readErr)
	t.lines = slices.DeleteFunc(strings.Split(strings.TrimSuffix(string(content), "\n"), "\n"), func(line string) bool {
		return strings.HasSuffix(strings.TrimRight(line, " \r"), addedSuffix)
	})
	return t
}

var (
	quoted  = regexp.MustCompile(`"(\\.|[^"\\])*"|'(\\.|[^'\\])*'|[=!]~\s*/(\\.|[^/\\])*/`)
	comment = regexp.MustCompile(`#.*`)
)

// code returns a line without its comment, strings and regular expressions, because braces in those do not open or
// close a section.
func code(line string) string {
	return strings.Join(strings.Fields(comment.ReplaceAllString(quoted.ReplaceAllString(line, `""`), "")), " ")
}

// span is the lines within a section. from is the first line, and to is the line with the closing brace.
type span struct{ from, to int }

// children returns the first line of each statement in a span. It leaves out nested statements.
func (t *configFile) children(within span) (starts []int) {
	depth := 0
	for i := within.from; i < within.to; i++ {
		line := code(t.lines[i])
		if depth == 0 && line != "" {
			starts = append(starts, i)
		}
		depth += strings.Count(line, "{") - strings.Count(line, "}")
	}
	return starts
}

// section finds a nested section. Each element of the path is the first words of the line that opens a section.
func (t *configFile) section(path ...string) (within span, found bool) {
	within = span{0, len(t.lines)}
	for _, name := range path {
		starts := t.children(within)
		at := slices.IndexFunc(starts, func(i int) bool {
			line := code(t.lines[i])
			return strings.HasSuffix(line, "{") && strings.HasPrefix(strings.TrimSuffix(line, "{")+" ", name+" ")
		})
		if at < 0 {
			return span{}, false
		}
		from, to := starts[at]+1, within.to
		if at+1 < len(starts) {
			to = starts[at+1]
		}
		to--
		for to >= from && code(t.lines[to]) == "" {
			to--
		}
		if to < from || code(t.lines[to]) != "}" {
			return span{}, false
		}
		within = span{from, to}
	}
	return within, true
}

// requireSection finds a section of the virtual server, and records an error if there is none.
func (t *configFile) requireSection(name string) span {
	within, found := t.section("server", name)
	if !found && t.err == nil {
		t.err = fmt.Errorf("%s: found no whole %s section within a server", t.path, name)
	}
	return within
}

func (t *configFile) insert(at int, indent string, lines ...string) {
	for i, line := range lines {
		t.lines = slices.Insert(t.lines, at+i, indent+line+addedSuffix)
	}
}

// insertFirst puts a line at the top of the first named subsection that exists. If none exists, it creates one with the
// first name.
func (t *configFile) insertFirst(line, parent string, names ...string) {
	for _, name := range names {
		if within, found := t.section("server", parent, name); found {
			t.insert(within.from, "\t\t", line)
			return
		}
	}
	t.insert(t.requireSection(parent).to, "\t", names[0]+" {", "\t"+line, "}")
}

// insertStanding adds the emsvc_standing policy to the authorize section. It goes after the user database, and before
// the first module that can reject the user who was found there.
func (t *configFile) insertStanding() {
	authorize := t.requireSection("authorize")
	at := authorize.to
	for _, i := range slices.Backward(t.children(authorize)) {
		if slices.Contains([]string{"expiration", "logintime", "pap"}, code(t.lines[i])) {
			at = i
		}
	}
	t.insert(at, "\t", "emsvc_standing")
}

// addHooks returns the operator's files, with the lines added that call the emsvc policies.
func addHooks(dir string, s Settings) (files []file, err error) {
	outer := readConfig(filepath.Join(dir, "sites-enabled", "default"))
	outer.insertStanding()
	outer.insert(outer.requireSection("authorize").from, "\t", "emsvc_authorize", "if (&control:Emsvc-Proof) {", "\treturn", "}")
	if s.DeviceCA != "" {
		outer.insert(outer.requireSection("authenticate").to, "\t", "emsvc_device")
	}
	if s.PublicIdentity != "" {
		outer.insert(outer.requireSection("authenticate").to, "\t", "emsvc_public")
	}
	outer.insert(outer.requireSection("preacct").from, "\t", "emsvc_accounting")
	outer.insert(outer.requireSection("post-auth").to, "\t", "emsvc_post_auth")
	outer.insertFirst("emsvc_rejected", "post-auth", "Post-Auth-Type REJECT")
	outer.insertFirst("emsvc_home_dead", "post-proxy", "Post-Proxy-Type Fail-Authentication", "Post-Proxy-Type Fail")

	inner := readConfig(filepath.Join(dir, "sites-enabled", "inner-tunnel"))
	inner.insertStanding()
	inner.insert(inner.requireSection("authorize").from, "\t", "emsvc_inner")

	dictionary := readConfig(filepath.Join(dir, "dictionary"))
	dictionary.insert(len(dictionary.lines), "", "$INCLUDE dictionary.emsvc")

	for _, t := range []*configFile{dictionary, inner, outer} {
		files = append(files, file{t.path, []byte(strings.Join(t.lines, "\n") + "\n")})
		err = errors.Join(err, t.err)
	}
	return files, err
}

// serverIdentity returns the lines of the server's eap module that name its certificate and private key.
func serverIdentity(path string) (lines []string, err error) {
	t := readConfig(path)
	within, _ := t.section("eap", "tls-config")
	for _, i := range t.children(within) {
		if key, _, _ := strings.Cut(code(t.lines[i]), "="); slices.Contains([]string{"certificate_file", "private_key_file", "private_key_password"}, strings.TrimSpace(key)) {
			lines = append(lines, strings.TrimSpace(t.lines[i]))
		}
	}
	if t.err == nil && len(lines) < 2 {
		t.err = fmt.Errorf("%s: found no tls-config with a certificate_file and a private_key_file", path)
	}
	return lines, t.err
}
