package terminal_test

import (
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/terminal"
)

// The terminal opens its sockets in an empty network namespace, where it has no link to send on.
func TestEveryMethodOfATerminalIsSafeAfterClose(t *testing.T) {
	var opened *terminal.Terminal
	testenv.Check(t, testenv.Namespace(t).Do(func() (err error) {
		opened, err = terminal.Open(terminal.Config{StateDir: t.TempDir()})
		return err
	}))
	testenv.Check(t, opened.Call(testCall))
	testenv.Check(t, opened.Close())
	checkClosed(t, opened)
}
