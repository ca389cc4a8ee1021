package main

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"maps"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const (
	alarmPage = "docs/operate/troubleshooting.md"
	// fewestAlarms is a little below the number of alarms in the code. A lower count means that the search is broken.
	fewestAlarms = 140
	// gap stands for a part of an alarm that is known only at run time.
	gap = "…"
	// shortestStatement is the fewest bytes of fixed text that can identify an alarm without its advice.
	shortestStatement = 10
)

var (
	// notAlarmSources matches tests, and the packages that raise no alarms but have functions with the same names.
	notAlarmSources = regexp.MustCompile(`_test\.go$|^(locdb|internal/(diag|lab|places|test))/`)
	// raiser matches the name of a function that takes the text of an alarm.
	raiser = regexp.MustCompile(`^(Raise|RaiseUntilRestart|raise|Note|note|Trouble)$`)
	// alarmHolder matches the name of a variable or a field that holds alarms.
	alarmHolder = regexp.MustCompile(`[aA]larm|^[wW]arnings$`)
	// alarmMaker matches the name of a function that composes an alarm, or whose error is raised as one.
	alarmMaker = regexp.MustCompile(`[aA]larm|^(RaiseBug|Trouble|headline|crashText|OpenMedia)$`)
	formatVerb = regexp.MustCompile(`%[-+# .0-9\[\]]*[a-zA-Z]`)
)

// alarm is the text of an alarm, with gaps, and the place in the source that raises it.
type alarm struct {
	at   token.Position
	text string
}

// fixedParts returns the stretches of fixed text that identify an alarm. It leaves out the advice, which follows the
// first semicolon or else the last colon, unless too little would remain.
func (a alarm) fixedParts() []string {
	statement, _, hasSemicolon := strings.Cut(a.text, "; ")
	if colon := strings.LastIndex(a.text, ": "); !hasSemicolon && colon >= 0 {
		statement = a.text[:colon]
	}
	if parts := betweenGaps(statement); len(strings.Join(parts, "")) >= shortestStatement {
		return parts
	}
	return betweenGaps(a.text)
}

// betweenGaps returns the stretches between a text's gaps, without the punctuation at their ends.
func betweenGaps(text string) (parts []string) {
	for part := range strings.SplitSeq(text, gap) {
		part = strings.Trim(collapse(part), " :;,()")
		if part != "" {
			parts = append(parts, part)
		}
	}
	return parts
}

// isIn reports whether the first cell of a table's row has all the fixed parts of the alarm, in order.
func (a alarm) isIn(page string) bool {
	parts := a.fixedParts()
	return slices.ContainsFunc(strings.Split(page, "\n"), func(line string) bool {
		row, has := strings.CutPrefix(collapse(line), "|")
		rest, _, _ := strings.Cut(row, "|")
		for i := 0; i < len(parts) && has; i++ {
			_, rest, has = strings.Cut(rest, parts[i])
		}
		return has
	})
}

// collapse removes backquotes, and replaces each run of white space with one space.
func collapse(text string) string {
	return strings.Join(strings.Fields(strings.ReplaceAll(text, "`", "")), " ")
}

// lastName returns the name that an identifier or a selector ends in, or "" for any other expression.
func lastName(e ast.Expr) string {
	switch e := e.(type) {
	case *ast.Ident:
		return e.Name
	case *ast.SelectorExpr:
		return e.Sel.Name
	}
	return ""
}

// alarmFinder collects the alarms of one package.
type alarmFinder struct {
	files     *token.FileSet
	constants map[string]ast.Expr
	// tasks has the names of the functions that run as tasks. The supervisor raises a task's error as an alarm.
	tasks  map[string]bool
	alarms []alarm
}

// text returns the string that an expression makes, with a gap for each part that is not constant.
func (f *alarmFinder) text(e ast.Expr) string {
	switch e := e.(type) {
	case *ast.BasicLit:
		if text, err := strconv.Unquote(e.Value); err == nil {
			return text
		}
	case *ast.BinaryExpr:
		return f.text(e.X) + f.text(e.Y)
	case *ast.Ident:
		if value, isConstant := f.constants[e.Name]; isConstant {
			return f.text(value)
		}
	case *ast.CallExpr:
		if name := types.ExprString(e.Fun); name == "fmt.Sprintf" || name == "fmt.Errorf" || name == "errors.New" {
			return formatVerb.ReplaceAllString(f.text(e.Args[0]), gap)
		}
	}
	return gap
}

// add records those of the expressions that make a text of several words. A single word is a key or a separator.
func (f *alarmFinder) add(expressions ...ast.Expr) {
	for _, e := range expressions {
		if list, isList := e.(*ast.CompositeLit); isList {
			f.add(list.Elts...)
		} else if a := (alarm{f.files.Position(e.Pos()), f.text(e)}); strings.Contains(a.text, " ") && len(a.fixedParts()) > 0 {
			f.alarms = append(f.alarms, a)
		}
	}
}

// visitCall records the texts that a call raises, or adds to a list of alarms.
func (f *alarmFinder) visitCall(call *ast.CallExpr) {
	name := lastName(call.Fun)
	method, isMethod := call.Fun.(*ast.SelectorExpr)
	isOnList := isMethod && alarmHolder.MatchString(lastName(method.X))
	switch {
	case name == "append" && alarmHolder.MatchString(lastName(call.Args[0])):
		f.add(call.Args[1:]...)
	case name == "addError" && len(call.Args) == 3:
		f.alarms = append(f.alarms, alarm{f.files.Position(call.Pos()), f.text(call.Args[0]) + gap + "; " + f.text(call.Args[2])})
	case raiser.MatchString(name) || isOnList:
		f.add(call.Args...)
	}
}

// search records the alarms under a syntax node. If makesAlarms is set, what the code there returns is an alarm,
// and so is a variable named text.
func (f *alarmFinder) search(root ast.Node, makesAlarms bool) {
	ast.Inspect(root, func(n ast.Node) bool {
		switch n := n.(type) {
		case *ast.CallExpr:
			f.visitCall(n)
		case *ast.AssignStmt:
			for i, value := range n.Rhs {
				if target := lastName(n.Lhs[i]); alarmHolder.MatchString(target) || makesAlarms && target == "text" {
					f.add(value)
				}
			}
		case *ast.ReturnStmt:
			if makesAlarms {
				f.add(n.Results...)
			}
		case *ast.KeyValueExpr:
			if lastName(n.Key) == "Run" {
				f.search(n.Value, true)
				return false
			}
		}
		return true
	})
}

// learn records a package's top-level constants, and the functions that it runs as tasks.
func (f *alarmFinder) learn(declaration ast.Decl) {
	group, isGroup := declaration.(*ast.GenDecl)
	ast.Inspect(declaration, func(n ast.Node) bool {
		if constant, isValue := n.(*ast.ValueSpec); isValue && isGroup && group.Tok == token.CONST {
			for i, value := range constant.Values {
				f.constants[constant.Names[i].Name] = value
			}
		} else if field, isField := n.(*ast.KeyValueExpr); isField && lastName(field.Key) == "Run" {
			f.tasks[lastName(field.Value)] = true
		}
		return true
	})
}

// findAlarms returns the alarms in Go sources, which are given by path.
func findAlarms(t *testing.T, sources map[string]string) (all []alarm) {
	files, packages := token.NewFileSet(), map[string][]ast.Decl{}
	for _, name := range slices.Sorted(maps.Keys(sources)) {
		file, err := parser.ParseFile(files, name, sources[name], parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		packages[path.Dir(name)] = append(packages[path.Dir(name)], file.Decls...)
	}
	for _, dir := range slices.Sorted(maps.Keys(packages)) {
		f := alarmFinder{files: files, constants: map[string]ast.Expr{}, tasks: map[string]bool{}}
		for _, declaration := range packages[dir] {
			f.learn(declaration)
		}
		for _, declaration := range packages[dir] {
			if function, isFunction := declaration.(*ast.FuncDecl); isFunction {
				f.search(function, alarmMaker.MatchString(function.Name.Name) || f.tasks[function.Name.Name])
			}
		}
		all = append(all, f.alarms...)
	}
	return all
}

func TestTheTroubleshootingPageListsEveryAlarm(t *testing.T) {
	sources := read(t, `^[^.].*\.go$`)
	maps.DeleteFunc(sources, func(name, _ string) bool { return notAlarmSources.MatchString(name) })
	alarms, page := findAlarms(t, sources), read(t, "^"+alarmPage+"$")[alarmPage]
	if len(alarms) < fewestAlarms {
		t.Errorf("only %d alarms were found, not %d or more: has the way to raise an alarm changed?", len(alarms), fewestAlarms)
	}
	for _, a := range alarms {
		if !a.isIn(page) {
			t.Errorf("%s:%d: %s lacks the alarm: %s", a.at.Filename, a.at.Line, alarmPage, a.text)
		}
	}
}

const sampleAlarms = `package sample

const prefix, constant = "with a ", prefix + "constant"

func calls() {
	health.Raise(counter, "by Raise: "+err.Error()+"; advice")
	health.RaiseUntilRestart("an_id", fmt.Sprintf("until restart %d of %.9[1]q", n))
	health.raise(counter, constant)
	options.Note(Trouble, "by Note")
	secrets.note("by note", err)
	config.Trouble(kind, "by Trouble")
	alarms.addIf(stands, "by addIf")
	alarms.addError("by addError: ", err, "advice")
	s.Alarms = append(s.Alarms, "by append")
	s.Warnings = append(s.Warnings, "a warning")
	f.diskAlarm = "by assignment"
	start(Task{Name: "no alarm", Run: func() error { return errors.New("a literal task") }}, Task{Run: s.serve})
	log.Warn("no alarm")
}

func serve() error { return fmt.Errorf("a named task: %w", err) }
func other() error { return errors.New("no alarm") }
func Alarms() []string { return []string{"in a list"} }
func RaiseBug() { text := "in a variable" }
`

func TestEachWayToRaiseAnAlarmIsFound(t *testing.T) {
	var got []string
	for _, a := range findAlarms(t, map[string]string{"sample.go": sampleAlarms}) {
		got = append(got, a.text)
	}
	want := []string{
		"by Raise: …; advice", "until restart … of …", "with a constant", "by Note", "by note", "by Trouble", "by addIf",
		"by addError: …; advice", "by append", "a warning", "by assignment", "a literal task", "a named task: …",
		"in a list", "in a variable",
	}
	if !slices.Equal(got, want) {
		t.Errorf("found %q, want %q", got, want)
	}
}

func TestAnAlarmMustBeInTheFirstCellOfARow(t *testing.T) {
	a := alarm{text: "port … is out of order: …; replace it"}
	for page, want := range map[string]bool{
		"| `port NAME is  out of order: ERROR` | cause | fix |": true,
		"| `port NAME is down` | cause | fix |":                 false,
		"| other | port NAME is out of order | fix |":           false,
		"port NAME is out of order":                             false,
	} {
		if a.isIn(page) != want {
			t.Errorf("isIn(%q) is not %t", page, want)
		}
	}
}
