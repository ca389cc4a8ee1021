package wpactrl

import (
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"time"
)

// A datagram socket does not say that its peer has gone until something is sent to it.
const pingEvery = time.Second

// Event is something that the daemon reports unasked.
type Event struct {
	Name string // such as AP-STA-CONNECTED
	Text string // the rest of the line
}

// Events subscribes, and misses nothing that happens after it returns. The channel
// is closed when ctx ends or the daemon goes, also if another has taken its place.
func (s Socket) Events(ctx context.Context) (<-chan Event, error) {
	conn, err := s.dial()
	if err != nil {
		return nil, err
	}
	if _, err := exchange(ctx, conn, "ATTACH"); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	events := make(chan Event, 64)
	go func() {
		defer close(events)
		defer conn.Close() // the daemon forgets a subscriber that it cannot reach
		defer context.AfterFunc(ctx, func() { conn.Close() })()
		listen(ctx, conn, events)
	}()
	return events, nil
}

func listen(ctx context.Context, conn *net.UnixConn, events chan<- Event) {
	buffer := make([]byte, maxReply)
	for {
		_ = conn.SetDeadline(time.Now().Add(pingEvery)) // fails only once closed, which Read reports
		size, err := conn.Read(buffer)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			_ = conn.SetDeadline(time.Now().Add(patience))
			size = 0
			_, err = conn.Write([]byte("PING"))
		}
		if err != nil {
			return
		}
		if event, ok := parseEvent(string(buffer[:size])); ok {
			select {
			case events <- event:
			case <-ctx.Done():
				return
			}
		}
	}
}

// parseEvent reads "<3>NAME text". What has no level in front is a reply.
func parseEvent(message string) (Event, bool) {
	level, line, found := strings.Cut(message, ">")
	if !found || !strings.HasPrefix(level, "<") {
		return Event{}, false
	}
	name, text, _ := strings.Cut(strings.TrimSpace(line), " ")
	return Event{name, text}, true
}
