package e2e

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

// TestTheGuidesRunAsWritten follows each guide as a reader would. The page's sh blocks run from top to bottom as one
// script, as root, in an empty folder. Each must print the lines of the text block that follows it.
func TestTheGuidesRunAsWritten(t *testing.T) {
	t.Parallel()
	testenv.Root(t)
	source, err := filepath.Abs("../../..")
	testenv.Check(t, err)
	for _, guide := range []struct {
		page     string
		programs []string
		unstable []string // Lines with one of these phrases depend on timing, and are not checked.
	}{
		{"start/first-call.md", []string{"sipp"}, nil},
		{"deploy/wired-site.md", []string{"sipp", "nft"}, nil},
		{"deploy/sip-phones.md", []string{"sipp", "kamailio", "baresip"}, []string{"2 awaiting a callback"}},
		{"deploy/going-live.md", []string{"sipp"}, nil},
		{"deploy/radius.md", []string{"sipp", "freeradius", "eapol_test", "openssl"}, []string{"route sip:", "location check:", "ringing"}},
		{"deploy/availability.md", []string{"sipp", "nats-server", "openssl"}, []string{"route sip:", "metadata leader", "cluster: nats:", "detour"}},
	} {
		t.Run(filepath.Base(guide.page), func(t *testing.T) {
			t.Parallel()
			for _, program := range guide.programs {
				testenv.Program(t, program)
			}
			steps := readGuide(t, filepath.Join(source, "docs", guide.page))
			for i, output := range runGuide(t, source, steps) {
				if missing := missingLines(steps[i].shown, output, guide.unstable); len(missing) > 0 {
					t.Errorf("these commands:\n%s\ndid not print:\n%s\n\nThey printed:\n%s", steps[i].commands, strings.Join(missing, "\n"), output)
				}
			}
		})
	}
}

// guideStep is an sh block of a guide, and the output that the guide shows for it.
type guideStep struct{ commands, shown string }

var fencedBlock = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")

// readGuide returns a page's steps. A text block that does not directly follow an sh block is an illustration, and is ignored.
func readGuide(t *testing.T, path string) (steps []guideStep) {
	page, err := os.ReadFile(path)
	testenv.Check(t, err)
	afterCommands := 0 // the offset at which the latest sh block ends
	for _, at := range fencedBlock.FindAllSubmatchIndex(page, -1) {
		language, body := string(page[at[2]:at[3]]), string(page[at[4]:at[5]])
		switch {
		case language == "sh":
			steps, afterCommands = append(steps, guideStep{commands: body}), at[1]
		case language == "text" && len(steps) > 0 && strings.TrimSpace(string(page[afterCommands:at[0]])) == "":
			steps[len(steps)-1].shown = body
		}
	}
	if !slices.ContainsFunc(steps, func(s guideStep) bool { return s.shown != "" }) {
		t.Fatalf("%s shows no command with its output", path)
	}
	return steps
}

// runGuide runs the steps in one shell, and returns the output of each. It ends the test if a step fails or hangs.
func runGuide(t *testing.T, source string, steps []guideStep) []string {
	const endOfStep = "--- end of step ---"
	// The script's namespaces and mounts stay private to this shell, and its daemons end with the shell.
	script := "mount -t proc proc /proc; mount -t tmpfs tmpfs /run\n"
	for _, step := range steps {
		script += step.commands + "echo '" + endOfStep + "'\n"
	}
	ctx, cancel := context.WithTimeout(t.Context(), 4*testenv.Timeout)
	defer cancel()
	shell := exec.CommandContext(ctx, "bash", "-ec", script)
	shell.Dir = t.TempDir()
	shell.Env = append(os.Environ(), "PATH="+binaries+":"+os.Getenv("PATH"), "EMSVC_SOURCE="+source)
	shell.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWPID, Unshareflags: syscall.CLONE_NEWNS}
	output, err := shell.CombinedOutput()
	outputs := strings.Split(string(output), endOfStep+"\n")
	if finished := len(outputs) - 1; finished < len(steps) {
		showGuideLogs(t, shell.Dir)
		t.Fatalf("these commands did not finish (%v):\n%s\nThey printed:\n%s", err, steps[finished].commands, outputs[finished])
	}
	return outputs[:len(steps)]
}

// showGuideLogs logs the end of each log file that a guide has written.
func showGuideLogs(t *testing.T, dir string) {
	paths, err := filepath.Glob(filepath.Join(dir, "*.log"))
	testenv.Check(t, err)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		testenv.Check(t, err)
		t.Logf("%s ends with:\n%s", filepath.Base(path), text[max(0, len(text)-2000):])
	}
}

// varying matches what differs from run to run.
var varying = regexp.MustCompile(strings.Join([]string{
	`\b[0-9a-f]{2}(:[0-9a-f]{2}){5}\b`, // MAC addresses
	`\b[0-9a-f]{16,}\b`,                // call IDs and keys
	`\b[a-z2-7]{26}\b`,                 // callback tokens
	`\b\d{4}-\d\d-\d\d`,                // dates
	`\d\d:\d\d:\d\d(\.\d+)?`,           // times
	`\b(\d+m)?\d+(\.\d+)?m?s\b`,        // durations
}, "|"))

// missingLines returns the lines that a guide shows and the output lacks. It ignores spacing, and what varies from run to run.
// In the guide, "..." stands for any text.
func missingLines(shown, output string, unstable []string) (missing []string) {
	stable := func(line string) string {
		return strings.Join(strings.Fields(varying.ReplaceAllString(line, "_")), " ")
	}
	var printed []string
	for line := range strings.Lines(output) {
		printed = append(printed, stable(line))
	}
	for line := range strings.Lines(shown) {
		want := stable(line)
		if want == "" || want == "..." || slices.ContainsFunc(unstable, func(phrase string) bool { return strings.Contains(line, phrase) }) {
			continue
		}
		pattern := regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(want), `\.\.\.`, ".*") + "$")
		if !slices.ContainsFunc(printed, pattern.MatchString) {
			missing = append(missing, strings.TrimSpace(line))
		}
	}
	return missing
}
