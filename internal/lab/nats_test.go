package lab

import (
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestNATS(t *testing.T) {
	testenv.Root(t)
	testenv.Program(t, "nats-server")
	testenv.Check(t, Run(t.Context(), Self, func(s *Site) {
		node := s.NATS(s.Switch("core"), "192.0.2").Nodes[0]
		node.Kill()
		node.Start()
		s.Await("it has found the others", func() bool { return strings.Count(node.Log(), "Route connection created") >= 2 })
	}))
}
