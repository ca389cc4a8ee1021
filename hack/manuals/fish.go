package main

import (
	"fmt"
	"strings"

	"github.com/alecthomas/kong"
)

const fishScript = `# fish completion for %[1]s, made from its grammar.
function __%[1]s_is_at
	set -l command %[1]s
	set -l flag
	for word in (commandline -opc)[2..]
		if test -n "$flag"
			set flag
		else if contains -- $word %[2]s
			set flag $word
		else if contains -- "$command $word" %[3]s
			set command "$command $word"
		end
	end
	test $command = "$argv"
end

complete -c %[1]s -f
%[4]s`

func fishQuote(text string) string {
	return "'" + strings.NewReplacer(`\`, `\\`, "'", `\'`).Replace(text) + "'"
}

// fishCompletion returns the arguments with which fish's `complete` completes a value.
func fishCompletion(v *kong.Value) string {
	switch kindOf(v) {
	case choices:
		return "-f -a " + fishQuote(choicesOf(v))
	case files:
		return "-F"
	case directories:
		return "-f -a '(__fish_complete_directories)'"
	case interfaces:
		return "-f -a '(__fish_print_interfaces)'"
	default:
		return "-f"
	}
}

// fish returns a program's completion script for fish.
func fish(root *kong.Node) string {
	var (
		commands []string
		offers   strings.Builder
	)
	for _, n := range tree(root) {
		commands = append(commands, fishQuote(n.FullPath()))
		offer := func(what, help string) {
			fmt.Fprintf(&offers, "complete -c %[1]s -n '__%[1]s_is_at %s' %s -d %s\n", root.Name, n.FullPath(), what, fishQuote(firstSentence(help)))
		}
		for _, child := range children(n) {
			offer("-a "+child.Name, child.Help)
		}
		for _, f := range acceptedFlags(n) {
			if takesValue(f) {
				offer("-l "+f.Name+" -r "+fishCompletion(f.Value), f.Help)
			} else {
				offer("-l "+f.Name, f.Help)
			}
		}
		if len(n.Positional) > 0 {
			offer(fishCompletion(n.Positional[0]), n.Positional[0].Help)
		}
	}
	return fmt.Sprintf(fishScript, root.Name, strings.Join(valueFlags(root), " "), strings.Join(commands[1:], " "), &offers)
}
