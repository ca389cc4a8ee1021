package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

// run runs a program in the folder of the generated files. The test fails if it writes to standard error.
func run(t *testing.T, dir, name string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var complaints strings.Builder
	cmd := exec.CommandContext(ctx, testenv.Program(t, name), args...)
	cmd.Dir, cmd.Stderr = dir, &complaints
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "LC_ALL=C.UTF-8", "MANWIDTH=80", "TERM=dumb"}
	output, err := cmd.Output()
	if err != nil || complaints.Len() > 0 {
		t.Fatalf("%s: %v\n%s%s", name, err, &complaints, output)
	}
	return string(output)
}

func generated(t *testing.T) (dir string) {
	t.Parallel()
	dir = t.TempDir()
	testenv.Check(t, write(dir, "1.2.3", time.Unix(0, 0)))
	return dir
}

func TestManualPagesHaveEveryCommandFlagAndExample(t *testing.T) {
	dir := generated(t)
	squeeze := func(text string) string { return strings.Join(strings.Fields(text), "") }
	for _, p := range programs() {
		name := fmt.Sprint(p.Name, ".", p.section)
		text := squeeze(run(t, dir, "man", "--warnings=w", "-l", name))
		for _, n := range tree(p.Node) {
			wanted := []string{n.FullPath(), n.Help, n.Detail}
			for _, f := range acceptedFlags(n) {
				wanted = append(wanted, "--"+f.Name, f.Help)
			}
			for _, want := range wanted {
				if !strings.Contains(text, squeeze(want)) {
					t.Errorf("%s lacks %q", name, want)
				}
			}
		}
		if whatis := run(t, dir, "lexgrog", name); !strings.Contains(whatis, p.Name+" - "+p.summary) {
			t.Errorf("apropos would find %s", whatis)
		}
	}
}

// completions pairs a typed line with its only completion. If the two are equal, there must be no completion.
var completions = [][2]string{
	{"pona enr", "pona enroll"},
	{"pona --json locations imp", "pona --json locations import"},
	{"pona locations import --dup", "pona locations import --duplicates"},
	{"pona locations import --duplicates fi", "pona locations import --duplicates first"},
	{"pona locations import --duplicates=la", "pona locations import --duplicates=last"},
	{"pona locations import --config status roo", "pona locations import --config status rooms.csv"},
	{"pona run --config roo", "pona run --config rooms.csv"},
	{"pona status --wait roo", "pona status --wait roo"},
	{"relay run --dup", "relay run --dup"},
	{"relay wifi c", "relay wifi config"},
	{"sos gateway --pb", "sos gateway --pbx"},
	{"sos call 112 --state-dir ro", "sos call 112 --state-dir rotas"},
}

// pressTab is a zsh script that types each line into a real interactive shell, presses Tab, and prints the completed
// line.
const pressTab = `
zmodload zsh/zpty
zpty shell $1
zpty -w shell $2
shift 2
zpty -w shell 'echo RE""ADY'
zpty -r shell seen '*READY*'
for line; do
	zpty -w shell $line$'\t\C-aecho GO""T \C-e E""ND'
	zpty -r shell seen '*GOT*END*'
	print -r -- ${${seen##*GOT }%% END*}
done
zpty -d shell`

func TestShellsComplete(t *testing.T) {
	var lines []string
	for _, c := range completions {
		lines = append(lines, c[0])
	}
	for shell, args := range map[string][]string{
		"bash": {"zsh", "-fc", pressTab, "-", "bash --norc -i", "unset HISTFILE; for f in *.bash; do . ./$f; done"},
		"zsh": {"zsh", "-fc", pressTab, "-", "zsh -fi",
			"bindkey -e; for f in *.zsh; do cp $f _$f:r; done; fpath=($PWD $fpath); autoload compinit; compinit -uD"},
		"fish": {"fish", "--no-config", "-c", `set fish_function_path $__fish_data_dir/functions; for f in *.fish; source $f; end
			for line in $argv
				set words (string split ' ' $line)
				set offers (complete -C $line | string split -f1 \t | string match -- "$words[-1]*")
				set -q offers[1]; and set words[-1] "$offers"
				echo $words
			end`},
	} {
		t.Run(shell, func(t *testing.T) {
			dir := generated(t)
			testenv.Check(t, os.WriteFile(filepath.Join(dir, "rooms.csv"), nil, 0o600))
			testenv.Check(t, os.Mkdir(filepath.Join(dir, "rotas"), 0o700))
			got := strings.Split(strings.TrimSpace(run(t, dir, args[0], append(args[1:], lines...)...)), "\n")
			if len(got) != len(completions) {
				t.Fatalf("%q", got)
			}
			for i, c := range completions {
				if strings.TrimRight(got[i], "=/ ") != c[1] {
					t.Errorf("%q became %q, not %q", c[0], got[i], c[1])
				}
			}
		})
	}
}
