package main

import (
	"fmt"
	"strings"

	"github.com/alecthomas/kong"
)

// bashScript is the template of the completion script for bash. It does not depend on the bash-completion package. Bash
// splits --flag=value into three words, so the script skips the equals sign.
const bashScript = `# bash completion for %[1]s, made from its grammar.
_%[1]s() {
	local word=$2 command=%[1]s flag= offer=() i
	for ((i = 1; i < COMP_CWORD; i++)); do
		if [[ $flag ]]; then
			[[ ${COMP_WORDS[i]} == = ]] || flag=
			continue
		fi
		case ${COMP_WORDS[i]} in
		%[2]s) flag=${COMP_WORDS[i]} ;;
		esac
		case "$command ${COMP_WORDS[i]}" in
		%[3]s) command+=" ${COMP_WORDS[i]}" ;;
		esac
	done
	[[ -z $flag && $word == -* ]] && flag=-
	case $command,$flag in
%[4]s	esac
	COMPREPLY=()
	((${#offer[@]})) || return 0
	[[ ${offer[0]} == -W ]] || compopt -o filenames 2>/dev/null
	mapfile -t COMPREPLY < <(compgen "${offer[@]}" -- "$word")
}
complete -F _%[1]s %[1]s
`

// bashCompletion returns the arguments with which compgen completes a value, or "" if it cannot.
func bashCompletion(v *kong.Value) string {
	switch kindOf(v) {
	case choices:
		return "-W " + quote(choicesOf(v))
	case files:
		return "-f"
	case directories:
		return "-d"
	case interfaces:
		return `-W "$(command ls /sys/class/net)"`
	default:
		return ""
	}
}

// bash returns a program's completion script for bash.
func bash(root *kong.Node) string {
	var (
		commands []string
		offers   strings.Builder
	)
	for _, n := range tree(root) {
		commands = append(commands, quote(n.FullPath()))
		after := func(flag, offer string) {
			if offer != "" {
				fmt.Fprintf(&offers, "\t%s) offer=(%s) ;;\n", quote(n.FullPath()+","+flag), offer)
			}
		}
		var flags, names []string
		for _, f := range acceptedFlags(n) {
			flags = append(flags, "--"+f.Name)
			after("--"+f.Name, bashCompletion(f.Value))
		}
		after("-", "-W "+quote(strings.Join(flags, " ")))
		for _, child := range children(n) {
			names = append(names, child.Name)
		}
		if len(names) > 0 {
			after("", "-W "+quote(strings.Join(names, " ")))
		} else if len(n.Positional) > 0 {
			after("", bashCompletion(n.Positional[0]))
		}
	}
	return fmt.Sprintf(bashScript, root.Name, strings.Join(valueFlags(root), " | "), strings.Join(commands[1:], " | "), &offers)
}
