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

// Check validates the draft with the daemon's own loader, without writing it to disk.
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
		// The file name and the line numbers are removed, because the user has never seen this file.
		problems := regexp.MustCompile(file.Name()+`(:\d+)?: `).ReplaceAllString(err.Error(), "")
		return config.Mistake(errors.New(problems + "\nnothing was written"))
	}
	return nil
}

// Written is the result of init.
type Written struct { // It is empty for standard output.
	Path string   `json:"path,omitempty"` // empty for standard output
	Text string   `json:"text"`
	Next []string `json:"next"`

	program string
}

// Write saves a draft at the path that the flags give. A crash leaves either the old file or the new one.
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
	install := os.Link
	if replace {
		install = os.Rename
	}
	return statefile.Publish(path, []byte(text), func(file *os.File) error { return inherit(file, old) }, install)
}

// inherit gives a file the owner and mode of the file that it replaces, so that the service can still read it. A first
// file is readable by all, since it holds no secret.
func inherit(file *os.File, old fs.FileInfo) error {
	if old == nil {
		return file.Chmod(0o644)
	}
	if owner, ok := old.Sys().(*syscall.Stat_t); ok {
		_ = file.Chown(int(owner.Uid), int(owner.Gid)) // This may fail, since only root can change the owner.
	}
	return file.Chmod(old.Mode().Perm())
}

// Then adds a step for the user.
func (w *Written) Then(step string) { w.Next = append(w.Next, step) }

// Command returns the command line that runs one of the program's commands with this file.
func (w *Written) Command(name string) string {
	return w.program + " " + name + " --config " + shell.Quote(cmp.Or(w.Path, w.program+".toml"))
}

// ThenStart adds the steps of checking the machine and starting the daemon.
func (w *Written) ThenStart() {
	w.Then("Check this machine: " + w.Command("doctor"))
	start := w.Command("run")
	if absolute, _ := filepath.Abs(w.Path); absolute == servicePath(w.program) {
		start = "systemctl enable --now emsvc-" + w.program + ", or without the package, " + start
	}
	w.Then("Start it: " + start)
}

// Print shows the file and the next steps. If the file goes to standard output, it prints only the file.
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
