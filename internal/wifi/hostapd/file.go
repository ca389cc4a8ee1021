package hostapd

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const maxFile = 1 << 20

// slot identifies what a setting overwrites: its key, or one ANQP element.
func (s Setting) slot() string {
	if id, _, _ := strings.Cut(s.Value, ":"); s.Key == keyANQP {
		return keyANQP + " " + id
	}
	return s.Key
}

// section is the operator's own lines for one BSS.
type section []Setting

func (s section) find(slot string) (Setting, bool) {
	for _, setting := range slices.Backward(s) {
		if setting.slot() == slot {
			return setting, true
		}
	}
	return Setting{}, false
}

// sectionIn extracts the settings of one BSS from the text of a hostapd.conf.
func sectionIn(text, name string) (own section, found bool) {
	sections := []section{nil}
	for line := range strings.SplitSeq(text, "\n") {
		if key, value, ok := strings.Cut(strings.TrimSuffix(line, "\r"), "="); ok && !strings.HasPrefix(key, "#") {
			if key == "bss" {
				sections, key = append(sections, nil), "interface"
			}
			sections[len(sections)-1] = append(sections[len(sections)-1], Setting{key, value})
		}
	}
	for _, s := range sections {
		if named, _ := s.find("interface"); named.Value == name {
			return s, true
		}
	}
	return nil, false
}

// ownSettings reads the operator's file, because the control socket can replace elements but not show them.
func ownSettings(name string, pid int, patterns []string) (own section, found bool) {
	paths := arguments(pid)
	for _, pattern := range patterns {
		matches, _ := filepath.Glob(pattern) // checked with the configuration
		paths = append(paths, matches...)
	}
	for _, path := range paths {
		own, found = sectionIn(readRegular(path), name)
		if found {
			break
		}
	}
	return own, found
}

// arguments returns a process's arguments as paths. It returns none if the process is in another PID namespace.
func arguments(pid int) (paths []string) {
	line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
	for _, argument := range strings.Split(string(line), "\x00")[1:] {
		if !filepath.IsAbs(argument) {
			argument = fmt.Sprintf("/proc/%d/cwd/%s", pid, argument)
		}
		paths = append(paths, argument)
	}
	return paths
}

func readRegular(path string) string {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > maxFile {
		return ""
	}
	file, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxFile))
	if err != nil {
		return ""
	}
	return string(text)
}
