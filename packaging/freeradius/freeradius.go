// Package freeradius configures a FreeRADIUS 3 server for emergency network access. It holds the templates of the files
// that emsvc adds, and installs them for `pona freeradius`.
package freeradius

import (
	"bytes"
	"embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"text/template"
	"time"

	"github.com/emsvc/emsvc/internal/aaa/admission"
	"github.com/emsvc/emsvc/internal/util/statefile"
	"github.com/emsvc/emsvc/internal/util/textfile"
)

//go:embed dictionary limited modules policy site
var sources embed.FS

const (
	maxFile = 4 << 20
	heading = "# Written by `pona freeradius`, which will overwrite it.\n\n"
)

// Settings are the values that the templates are filled in with.
type Settings struct {
	*admission.Config
	Token  string
	Window time.Duration
}

// templateData is what the templates see: the settings, and the values that are derived from them.
type templateData struct {
	Settings
	Asking, Decorated, MAC string
	Timeout                uint32
	// ServerIdentity is the lines of the server's own eap module that name its certificate and private key.
	ServerIdentity []string
}

type file struct {
	path    string
	content []byte
}

// Install adds emergency network access to the FreeRADIUS 3 configuration in dir, or brings it up to date. It returns
// the files that have changed. It writes no file until it has prepared all of them.
func Install(dir string, s Settings) (changed []string, err error) {
	owner, err := os.Stat(filepath.Join(dir, "radiusd.conf"))
	if err != nil {
		return nil, fmt.Errorf("%s is not a FreeRADIUS configuration: %w", dir, err)
	}
	generated, err := render(dir, s)
	if err != nil {
		return nil, err
	}
	edited, err := addHooks(dir, s)
	if err != nil {
		return nil, err
	}
	for _, f := range append(generated, edited...) {
		if old, err := os.ReadFile(f.path); err == nil && bytes.Equal(old, f.content) {
			continue
		}
		if err := f.write(owner); err != nil {
			return changed, err
		}
		changed = append(changed, f.path)
	}
	return changed, nil
}

// render returns the files that emsvc owns: the filled-in templates, and copies of the CA certificates.
func render(dir string, s Settings) (files []file, err error) {
	f := templateData{Settings: s, Asking: admission.AskingPattern, Decorated: admission.DecoratedPattern, MAC: admission.MACPattern, Timeout: admission.SessionTimeout(s.Window)}
	if s.DeviceCA != "" || s.PublicIdentity != "" {
		f.ServerIdentity, err = serverIdentity(filepath.Join(dir, "mods-enabled", "eap"))
		if err != nil {
			return nil, err
		}
	}
	templates := template.Must(template.New("").Delims("<<", ">>").ParseFS(sources, "*"))
	for _, name := range [][2]string{
		{"dictionary", "dictionary.emsvc"}, {"limited", "mods-config/attr_filter/emsvc"},
		{"modules", "mods-enabled/emsvc"}, {"policy", "policy.d/emsvc"}, {"site", "sites-enabled/emsvc"},
	} {
		text := bytes.NewBufferString(heading)
		if err := templates.ExecuteTemplate(text, name[0], f); err != nil {
			return nil, err
		}
		files = append(files, file{filepath.Join(dir, name[1]), text.Bytes()})
	}
	// The certificates are copied, because the server may lack permission to read the PONA's files.
	for _, name := range [][2]string{{s.DeviceCA, "emsvc-devices.pem"}, {s.CA, "emsvc-pona.pem"}} {
		if name[0] == "" {
			continue
		}
		text, err := textfile.Read(name[0], maxFile)
		if err != nil {
			return nil, err
		} else if !bytes.Contains(text, []byte("-----BEGIN CERTIFICATE-----")) {
			return nil, fmt.Errorf("%s has no PEM certificate", name[0])
		}
		files = append(files, file{filepath.Join(dir, "certs", name[1]), text})
	}
	return files, nil
}

// write replaces the file atomically. An existing file keeps its owner and mode. A new file may hold secrets, so it
// gets the given file's owner and group, and others cannot read it.
func (f file) write(owner os.FileInfo) error {
	mode := os.FileMode(0o640)
	if old, err := os.Stat(f.path); err == nil {
		owner, mode = old, old.Mode().Perm()
	}
	return statefile.Publish(f.path, f.content, func(temporary *os.File) (err error) {
		if ids, ok := owner.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 {
			err = temporary.Chown(int(ids.Uid), int(ids.Gid))
		}
		return errors.Join(err, temporary.Chmod(mode))
	}, os.Rename)
}
