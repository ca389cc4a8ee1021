package sheet

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
)

// checkJSON uses encoding/json to check the syntax of one or more JSON values.
func checkJSON(text string) error {
	for d := json.NewDecoder(strings.NewReader(text)); ; {
		err := d.Decode(new(skipped))
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return fmt.Errorf("line %d: %w", 1+strings.Count(text[:min(int(syntax.Offset), len(text))], "\n"), err)
		} else if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return errors.New("the JSON ends too soon; is the file cut short?")
		}
	}
}

type skipped struct{}

func (*skipped) UnmarshalJSON([]byte) error { return nil }

// tokens is a tokenizer for JSON whose syntax has been checked. [json.Decoder.Token] is not used, because it takes
// longer than all the rest of an import.
type tokens struct{ rest string }

// peek returns the first byte of the next token, or zero at the end.
func (t *tokens) peek() byte {
	t.rest = strings.TrimLeft(t.rest, " \t\r\n,:")
	if t.rest == "" {
		return 0
	}
	return t.rest[0]
}

// enter consumes the bracket if it is next, and reports whether it was.
func (t *tokens) enter(bracket byte) bool {
	if t.peek() != bracket {
		return false
	}
	t.rest = t.rest[1:]
	return true
}

// more reports whether the array or object has another element. If not, it consumes the closing bracket.
func (t *tokens) more() bool { return !t.enter(']') && !t.enter('}') && t.rest != "" }

// scalar returns a string, a number or a boolean as text, and null as "".
func (t *tokens) scalar() (text string) {
	if t.peek() != '"' {
		end := strings.IndexAny(t.rest, " \t\r\n,]}")
		if end < 0 {
			end = len(t.rest)
		}
		text, t.rest = t.rest[:end], t.rest[end:]
		if text == "null" {
			return ""
		}
		return strings.TrimSuffix(text, ".0")
	}
	end, escaped := 1, false
	for ; t.rest[end] != '"'; end++ {
		if t.rest[end] == '\\' {
			end, escaped = end+1, true
		}
	}
	text = t.rest[1:end]
	if escaped {
		text = unescape(t.rest[:end+1])
	}
	t.rest = t.rest[end+1:]
	return text
}

func unescape(quoted string) (text string) {
	_ = json.Unmarshal([]byte(quoted), &text) // The syntax has been checked.
	return text
}
