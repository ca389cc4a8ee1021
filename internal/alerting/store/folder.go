package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/emsvc/emsvc/internal/util/statefile"
)

var fileFormat = statefile.Format[Message]{Name: "emsvc alert", Version: 1}

// folder is the directory that has one file for each message. A command and the daemon share it without a lock,
// because the table reaches the same state whichever of two copies of a message survives.
type folder string

func folderIn(stateDir string) folder { return folder(filepath.Join(stateDir, "alerts")) }

func (f folder) path(name string) string { return filepath.Join(string(f), name+".json") }

func (f folder) write(m Message) error { return fileFormat.Write(f.path(m.name()), m) }

func (f folder) remove(name string) error { return unlessMissing(os.Remove(f.path(name))) }

func unlessMissing(err error) error {
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	return err
}

// read returns the wanted messages. With an error, it still returns those that it could read.
func (f folder) read(wanted func(name string) bool) (messages []Message, err error) {
	files, err := os.ReadDir(string(f))
	problems := []error{unlessMissing(err)}
	for _, file := range files {
		name, ours := strings.CutSuffix(file.Name(), ".json")
		if !ours || !wanted(name) {
			continue
		}
		if m, err := fileFormat.Read(f.path(name)); err != nil {
			problems = append(problems, unlessMissing(err))
		} else if err := m.readArea(); err != nil {
			problems = append(problems, fmt.Errorf("%s: %w", f.path(name), err))
		} else {
			messages = append(messages, m)
		}
	}
	return messages, errors.Join(problems...)
}
