package metrics

import (
	"bufio"
	"bytes"
	"errors"
	"net/http"
	"strings"
	"testing"
)

type unwell struct{}

func (unwell) Health() error { return errors.New("no way up") }

func (unwell) Metrics() *Page {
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
		if got := string(answer(strings.NewReader(request), unwell{})); !strings.Contains(got, want) {
			t.Errorf("%q got %q", request, got)
		}
	}
}

func FuzzEveryAnswerIsHTTP(f *testing.F) {
	for _, seed := range []string{"", "\x16\x03\x01", "HEAD /metrics HTTP/1.1\r\n\r\n", strings.Repeat("a", 2*maxRequest)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, request string) {
		response, err := http.ReadResponse(bufio.NewReader(bytes.NewReader(answer(strings.NewReader(request), unwell{}))), nil)
		if err != nil {
			t.Fatal(err)
		}
		response.Body.Close()
	})
}
