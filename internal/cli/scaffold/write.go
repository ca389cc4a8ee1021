package scaffold

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/util/shell"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

const serviceDir = "/etc/emsvc"

// Check has the daemon's own loader read the draft, from memory.
func (d *Draft) Check(load func(path string) error) error {
	fd, err := unix.MemfdCreate("draft", unix.MFD_CLOEXEC)
	if err != nil {
		return fmt.Errorf("making a file in memory: %w", err)
	}
	file := os.NewFile(uintptr(fd), fmt.Sprint("/proc/self/fd/", fd))
	defer file.Close()
	if _, err := file.WriteString(d.text.String()); err != nil {
		return err
	}
	if err := load(file.Name()); err != nil {
		problems := regexp.MustCompile(file.Name()+`(:\d+)?: `).ReplaceAllString(err.Error(), "") // nobody has seen those lines
		return config.Mistake(errors.New(problems + "\nnothing was written"))
	}
	return nil
}

// Written is the result of init.
type Written struct {
	Path string   `json:"path,omitempty"` // empty for standard output
	Text string   `json:"text"`
	Next []string `json:"next"`

	program string
}

// Write puts a draft where the flags say. A crash leaves the old file or the new one.
func (f Flags) Write(program string, d *Draft) (*Written, error) {
	w := &Written{Text: d.text.String(), Next: []string{}, program: program}
	if f.Config == "-" {
		return w, nil
	}
	w.Path = cmp.Or(f.Config, servicePath(program))
	switch err := publish(w.Path, w.Text, f.Force); {
	case errors.Is(err, fs.ErrExist):
		return nil, fmt.Errorf("%s is there already: --force replaces it", w.Path)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("not allowed to write %s: run as root, or name another file with --config", w.Path)
	case err != nil:
		return nil, fmt.Errorf("writing %s: %w", w.Path, err)
	}
	return w, nil
}

func servicePath(program string) string { return filepath.Join(serviceDir, program+".toml") }

func publish(path, text string, replace bool) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	old, err := os.Stat(path)
	if err == nil && !old.Mode().IsRegular() {
		return errors.New("it is not a regular file")
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	place := os.Link
	if replace {
		place = os.Rename
	}
	return statefile.Publish(path, []byte(text), func(file *os.File) error { return inherit(file, old) }, place)
}

// inherit keeps a file readable to the service that read the one before it. A new one holds no secret.
func inherit(file *os.File, old fs.FileInfo) error {
	if old == nil {
		return file.Chmod(0o644)
	}
	if owner, ok := old.Sys().(*syscall.Stat_t); ok {
		_ = file.Chown(int(owner.Uid), int(owner.Gid)) // only root may give a file away
	}
	return file.Chmod(old.Mode().Perm())
}

// Then adds a step for the user.
func (w *Written) Then(step string) { w.Next = append(w.Next, step) }

// Command is one of the program's own, with this file.
func (w *Written) Command(name string) string {
	return w.program + " " + name + " --config " + shell.Quote(cmp.Or(w.Path, w.program+".toml"))
}

// ThenStart adds checking the machine, and starting the daemon.
func (w *Written) ThenStart() {
	w.Then("Check this machine: " + w.Command("doctor"))
	start := w.Command("run")
	if absolute, _ := filepath.Abs(w.Path); absolute == servicePath(w.program) {
		start = "systemctl enable --now emsvc-" + w.program + ", or without the package, " + start
	}
	w.Then("Start it: " + start)
}

// Print writes the file itself if it has no path, and else what to do next.
func (w *Written) Print(out io.Writer) error {
	if w.Path == "" {
		_, err := io.WriteString(out, w.Text)
		return err
	}
	var text strings.Builder
	for i, step := range w.Next {
		fmt.Fprintf(&text, "%d. %s\n", i+1, step)
	}
	_, err := fmt.Fprintf(out, "Wrote %s:\n\n%s\nNext:\n%s", w.Path, w.Text, &text)
	return err
}
