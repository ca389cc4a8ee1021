package main

import (
	"fmt"
	"strings"

	"github.com/alecthomas/kong"
)

var zshDescription = strings.NewReplacer(`\`, `\\`, "[", `\[`, "]", `\]`, ":", `\:`)

func zshFunction(n *kong.Node) string { return "_" + strings.ReplaceAll(n.FullPath(), " ", "_") }

// zshValue returns the part of an _arguments specification that completes a value.
func zshValue(v *kong.Value) string {
	var action string
	switch kindOf(v) {
	case choices:
		action = "(" + choicesOf(v) + ")"
	case files:
		action = "_files"
	case directories:
		action = "_files -/"
	case interfaces:
		action = "_net_interfaces"
	default:
		action = " "
	}
	return ":" + v.Name + ":" + action
}

func zshSpecs(n *kong.Node) (specs []string) {
	repeated := func(v *kong.Value, spec string) string {
		if v.IsCumulative() {
			spec = "*" + spec
		}
		return quote(spec)
	}
	for _, f := range acceptedFlags(n) {
		description := "[" + zshDescription.Replace(firstSentence(f.Help)) + "]"
		if takesValue(f) {
			description = "=" + description + zshValue(f.Value)
		}
		specs = append(specs, repeated(f.Value, "--"+f.Name+description))
	}
	for _, argument := range n.Positional {
		specs = append(specs, repeated(argument, zshValue(argument)))
	}
	if !n.Leaf() {
		specs = append(specs, "': :->command'", "'*:: :->rest'")
	}
	return specs
}

// zsh returns a program's completion script for zsh.
func zsh(root *kong.Node) string {
	var script strings.Builder
	fmt.Fprintf(&script, "#compdef %[1]s\n# zsh completion for %[1]s, made from its grammar.\n", root.Name)
	for _, n := range tree(root) {
		fmt.Fprintf(&script, "\n%s() {\n\tlocal curcontext=$curcontext state state_descr line\n\tlocal -A opt_args\n\t_arguments -C \\\n\t\t%s && return\n",
			zshFunction(n), strings.Join(zshSpecs(n), " \\\n\t\t"))
		if !n.Leaf() {
			var menu, branches strings.Builder
			for _, child := range children(n) {
				fmt.Fprintf(&menu, "\t\t%s\n", quote(child.Name+":"+firstSentence(child.Help)))
				fmt.Fprintf(&branches, "\trest,%s) %s ;;\n", child.Name, zshFunction(child))
			}
			fmt.Fprintf(&script, "\tlocal -a menu=(\n%s\t)\n\tcase $state,$line[1] in\n\tcommand,*) _describe command menu ;;\n%s\tesac\n", &menu, &branches)
		}
		script.WriteString("}\n")
	}
	fmt.Fprintf(&script, "\n%s \"$@\"\n", zshFunction(root))
	return script.String()
}
