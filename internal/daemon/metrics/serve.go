package metrics

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

const (
	maxConnections = 16
	maxRequest     = 16 << 10
	requestTimeout = 5 * time.Second
)

// Report is what a daemon shows to anybody who can reach its listener. It holds no personal data.
type Report interface {
	Metrics() *Page
	// Health returns why calls would not get through, or nil.
	Health() error
}

// Serve answers /metrics and /healthz, one request per connection, until the listener is closed or ctx ends.
// A panic while answering a request fails the task that ctx belongs to, and does not end the process.
func Serve(ctx context.Context, listener net.Listener, report Report) {
	stop := context.AfterFunc(ctx, func() { _ = listener.Close() }) // That ends Accept.
	defer stop()
	slots := make(chan struct{}, maxConnections)
	for {
		select {
		case slots <- struct{}{}:
		case <-ctx.Done():
			return
		}
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		task.Go(ctx, func() {
			defer func() { <-slots }()
			if err != nil {
				time.Sleep(requestTimeout) // The process is out of descriptors for now.
				return
			}
			defer conn.Close()
			// These two calls fail only if the client has gone.
			_ = conn.SetDeadline(time.Now().Add(requestTimeout))
			_, _ = conn.Write(answer(conn, report))
		})
	}
}

// readRequest parses the request line, and skips the headers (RFC 9112 §2.1).
func readRequest(from io.Reader) (method, path string, ok bool) {
	lines := bufio.NewScanner(io.LimitReader(from, maxRequest))
	lines.Scan()
	words := strings.Fields(lines.Text())
	if len(words) != 3 || !strings.HasPrefix(words[2], "HTTP/1.") {
		return "", "", false
	}
	for !ok && lines.Scan() {
		ok = lines.Text() == ""
	}
	path, _, _ = strings.Cut(words[1], "?")
	return words[0], path, ok
}

func answer(request io.Reader, report Report) []byte {
	status, kind, body := "200 OK", "text/plain; charset=utf-8", "ok\n"
	method, path, ok := readRequest(request)
	switch {
	case !ok:
		status, body = "400 Bad Request", "this is not HTTP/1\n"
	case method != "GET" && method != "HEAD":
		status, body = "405 Method Not Allowed", "use GET\n"
	case path == "/metrics":
		kind, body = ContentType, string(report.Metrics().Bytes())
	case path != "/healthz":
		status, body = "404 Not Found", "there are /metrics and /healthz\n"
	default:
		if err := report.Health(); err != nil {
			status, body = "503 Service Unavailable", err.Error()+"\n"
		}
	}
	head := fmt.Sprintf("HTTP/1.1 %s\r\nContent-Type: %s\r\nContent-Length: %d\r\nAllow: GET, HEAD\r\nCache-Control: no-store\r\nConnection: close\r\n\r\n", status, kind, len(body))
	if method == "HEAD" {
		return []byte(head)
	}
	return []byte(head + body)
}
