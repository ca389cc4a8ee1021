package main

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

var repository = os.DirFS("../..")

var (
	codeSpan = regexp.MustCompile("`([^`]+)`")
	ownLink  = regexp.MustCompile(`\]\(([^):]+)\)`)
	heading  = regexp.MustCompile(`(?m)^#+ (.*)`)
	function = regexp.MustCompile(`\nfunc (\w+)`)
	testName = regexp.MustCompile(`\b((?:Test|Fuzz|Benchmark)[A-Z]\w+)`)
)

// read returns the files whose paths match, by path.
func read(t *testing.T, pattern string) map[string]string {
	wanted, texts := regexp.MustCompile(pattern), map[string]string{}
	testenv.Check(t, fs.WalkDir(repository, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || !wanted.MatchString(name) {
			return err
		}
		text, err := fs.ReadFile(repository, name)
		texts[name] = string(text)
		return err
	}))
	if len(texts) == 0 {
		t.Fatalf("no file matches %s", pattern)
	}
	return texts
}

func pages(t *testing.T) map[string]string {
	return read(t, `^(README|CONTRIBUTING|SECURITY|docs/.*)\.md$`)
}

// found returns the last group of each match.
func found(pattern *regexp.Regexp, text string) (all []string) {
	for _, match := range pattern.FindAllStringSubmatch(text, -1) {
		all = append(all, match[len(match)-1])
	}
	return all
}

// code returns a page's spans of code, and the lines of its blocks.
func code(page string) (all []string) {
	for i, part := range strings.Split(page, "```") {
		if i%2 == 0 {
			all = append(all, found(codeSpan, part)...)
		} else {
			all = append(all, strings.Split(strings.ReplaceAll(part, "\\\n", ""), "\n")[1:]...)
		}
	}
	return all
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	all, punctuation := pages(t), regexp.MustCompile(`[^\pL\pN _-]`)
	for name, page := range all {
		if name != "README.md" && !strings.Contains(all["README.md"], "("+name+")") {
			t.Errorf("README.md does not list %s", name)
		}
		for _, link := range found(ownLink, page) {
			target, anchor, _ := strings.Cut(link, "#")
			target = path.Join(path.Dir(name), target)
			if link[0] == '#' {
				target = name
			}
			isAnchor := func(title string) bool {
				return strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(title), ""), " ", "-") == anchor
			}
			if _, err := fs.Stat(repository, target); err != nil || anchor != "" && !slices.ContainsFunc(found(heading, all[target]), isAnchor) {
				t.Errorf("%s: %s leads nowhere", name, link)
			}
		}
	}
}

func TestCommandsInTheDocsExist(t *testing.T) {
	all := pages(t)
	for _, p := range programs() {
		command := regexp.MustCompile(`(?:^|\$ |sudo |[;&|] )` + p.Name + ` ([a-z-][^#|;&>]*)`)
		for name, page := range all {
			for _, line := range code(page) {
				for _, arguments := range found(command, line) {
					if word := unknownWord(p.Node, strings.Fields(arguments)); word != "" {
						t.Errorf("%s: %s does not know %s, in: %s", name, p.Name, word, line)
					}
				}
			}
		}
	}
}

// unknownWord returns the first command or flag that a program would not know.
func unknownWord(n *kong.Node, words []string) string {
	for _, word := range words {
		word = strings.Trim(word, "[]")
		if at := slices.IndexFunc(n.Children, func(child *kong.Node) bool { return child.Name == word }); at >= 0 {
			n = n.Children[at]
		} else if flag, is := strings.CutPrefix(word, "--"); is {
			flag, _, _ = strings.Cut(flag, "=")
			if !slices.ContainsFunc(tree(n), func(under *kong.Node) bool {
				return slices.ContainsFunc(acceptedFlags(under), func(f *kong.Flag) bool { return f.Name == flag })
			}) {
				return word
			}
		} else if len(n.Children) > 0 && n.DefaultCmd == nil {
			return word
		}
	}
	return ""
}

func TestTestsInTheDocsExist(t *testing.T) {
	var tests []string
	for _, source := range read(t, `_test\.go$`) {
		tests = append(tests, found(function, source)...)
	}
	for name, page := range pages(t) {
		for _, test := range found(testName, page) {
			if !slices.Contains(tests, test) {
				t.Errorf("%s: there is no %s", name, test)
			}
		}
	}
}

func TestContributingNamesEveryPackage(t *testing.T) {
	named := code(pages(t)["CONTRIBUTING.md"])
	files, err := fs.Glob(repository, "internal/*/*.go")
	testenv.Check(t, err)
	deeper, err := fs.Glob(repository, "internal/*/*/*.go")
	testenv.Check(t, err)
	var internal []string
	for _, file := range append(files, deeper...) {
		internal = append(internal, path.Dir(file))
	}
	internal = slices.Compact(internal)
	for _, name := range internal {
		if !slices.Contains(named, name) {
			t.Errorf("CONTRIBUTING.md lacks %s", name)
		}
	}
	for _, name := range named {
		if _, err := fs.Stat(repository, name); strings.HasPrefix(name, "internal/") && err != nil {
			t.Errorf("CONTRIBUTING.md has %s, which is gone", name)
		}
	}
}

func TestContributingNamesEveryDirectDependency(t *testing.T) {
	named := code(pages(t)["CONTRIBUTING.md"])
	direct := found(regexp.MustCompile(`(?m)^\t(\S+) v\S+$`), read(t, `^go\.mod$`)["go.mod"])
	if len(direct) == 0 {
		t.Fatal("go.mod has no direct dependency")
	}
	for _, module := range direct {
		if !slices.Contains(named, module) {
			t.Errorf("CONTRIBUTING.md does not say why %s is a dependency", module)
		}
	}
}
