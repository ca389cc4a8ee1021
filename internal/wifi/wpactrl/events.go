package wpactrl

import (
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

// pingEvery is how often an idle subscription is checked. A datagram socket reports that its peer has gone only when
// something is sent to it.
const pingEvery = time.Second

// Event is an unsolicited message from the daemon.
type Event struct {
	Name string // such as AP-STA-CONNECTED
	Text string // the rest of the line
}

// Events subscribes to the daemon's events. Every event after it returns is delivered. The channel is closed when ctx
// ends or the daemon exits, even if a new daemon has started.
func (s Socket) Events(ctx context.Context) (<-chan Event, error) {
	conn, err := s.dial()
	if err != nil {
		return nil, err
	}
	if _, err := exchange(ctx, conn, "ATTACH"); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	events := make(chan Event, 64)
	task.Go(ctx, func() {
		defer close(events)
		defer conn.Close() // the daemon forgets a subscriber that it cannot reach
		defer context.AfterFunc(ctx, func() { conn.Close() })()
		listen(ctx, conn, events)
	})
	return events, nil
}

func listen(ctx context.Context, conn *net.UnixConn, events chan<- Event) {
	buffer := make([]byte, maxReply)
	for {
		_ = conn.SetDeadline(time.Now().Add(pingEvery)) // fails only once closed, which Read reports
		size, err := conn.Read(buffer)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			_ = conn.SetDeadline(time.Now().Add(replyTimeout))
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

// parseEvent parses "<3>NAME text". A message without the level in front is a reply, and not an event.
func parseEvent(message string) (Event, bool) {
	level, line, found := strings.Cut(message, ">")
	if !found || !strings.HasPrefix(level, "<") {
		return Event{}, false
	}
	name, text, _ := strings.Cut(strings.TrimSpace(line), " ")
	return Event{name, text}, true
}
