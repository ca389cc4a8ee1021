package metrics

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

type unhealthy struct{}

func (unhealthy) Health() error { return errors.New("no uplink") }

func (unhealthy) Metrics() *Page {
	page := new(Page)
	page.Flag("port_up", "Help.", true, Label{"port", "a\"b\\\n"})
	return page
}

func TestAnswers(t *testing.T) {
	for request, want := range map[string]string{
		"GET /metrics?x HTTP/1.1\r\nHost: a\r\n\r\n": `emsvc_port_up{port="a\"b\\\n"} 1`,
		"GET /healthz HTTP/1.0\n\n":                  "HTTP/1.1 503",
		"GET / HTTP/1.1\r\n\r\n":                     "HTTP/1.1 404",
		"PUT /metrics HTTP/1.1\r\n\r\n":              "HTTP/1.1 405",
		"GET /metrics HTTP/1.1\r\nHost: a":           "HTTP/1.1 400",
	} {
		if got := string(answer(strings.NewReader(request), unhealthy{})); !strings.Contains(got, want) {
			t.Errorf("%q got %q", request, got)
		}
	}
}

type panicking struct{ unhealthy }

func (panicking) Metrics() *Page { panic("injected") }

func TestAPanicInAScrapeFailsOnlyTheTask(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	defer listener.Close()
	conn, err := net.Dial("tcp", listener.Addr().String())
	testenv.Check(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, "GET /metrics HTTP/1.1\n\n")
	testenv.Check(t, err)

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	serve := task.Loop(func(ctx context.Context) { Serve(ctx, listener, panicking{}) })
	err = task.NewSupervisor(slog.New(slog.DiscardHandler)).Run(ctx, task.Task{Name: "metrics", Critical: true, Run: serve})
	if _, panicked := errors.AsType[*task.Panic](err); !panicked {
		t.Errorf("the task ended with %v, want its panic", err)
	}
}

func FuzzEveryAnswerIsHTTP(f *testing.F) {
	for _, seed := range []string{"", "\x16\x03\x01", "HEAD /metrics HTTP/1.1\r\n\r\n", strings.Repeat("a", 2*maxRequest)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, request string) {
		response, err := http.ReadResponse(bufio.NewReader(bytes.NewReader(answer(strings.NewReader(request), unhealthy{}))), nil)
		if err != nil {
			t.Fatal(err)
		}
		response.Body.Close()
	})
}
