package main

import (
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// children returns the subcommands that are not hidden.
func children(n *kong.Node) []*kong.Node {
	return slices.DeleteFunc(slices.Clone(n.Children), func(child *kong.Node) bool { return child.Hidden })
}

// tree returns a command and all the commands under it.
func tree(n *kong.Node) []*kong.Node {
	all := []*kong.Node{n}
	for _, child := range children(n) {
		all = append(all, tree(child)...)
	}
	return all
}

// acceptedFlags returns the flags that may follow a command.
func acceptedFlags(n *kong.Node) []*kong.Flag {
	if n.DefaultCmd != nil {
		n = n.DefaultCmd
	}
	return slices.Concat(n.AllFlags(true)...)
}

func takesValue(f *kong.Flag) bool { return !f.IsBool() && !f.IsCounter() }

// valueFlags returns the names of all flags in a program that take a value. A completion script must not read the word
// after such a flag as a command.
func valueFlags(root *kong.Node) (names []string) {
	for _, n := range tree(root) {
		for _, f := range n.Flags {
			if takesValue(f) {
				names = append(names, "--"+f.Name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// kind is what a shell can offer for a value.
type kind int

const (
	nothing kind = iota
	choices
	files
	directories
	interfaces
)

// kindOf tells the kind of a value from its placeholder in the help text, such as FILE.
func kindOf(v *kong.Value) kind {
	name := strings.ToUpper(v.Name)
	if v.Flag != nil {
		name = v.Flag.PlaceHolder
	}
	switch {
	case v.Enum != "":
		return choices
	case name == "FILE", name == "FILES", strings.HasPrefix(name, "F."):
		return files
	case name == "DIR":
		return directories
	case name == "IF", name == "PORTS":
		return interfaces
	}
	return nothing
}

func choicesOf(v *kong.Value) string { return strings.TrimSpace(strings.Join(v.EnumSlice(), " ")) }

// firstSentence shortens a help text for a completion menu.
func firstSentence(help string) string {
	first, _, _ := strings.Cut(help, ". ")
	return strings.TrimSuffix(first, ".")
}

// quote quotes a word for bash and zsh.
func quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }
