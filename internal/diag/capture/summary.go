package capture

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/diag/dissect"
)

// Frames beyond these limits are counted, but have no line in the summary.
const maxConnections, maxChains = 20_000, 8

// Summary holds the totals of a capture, and its connections.
type Summary struct {
	Packets      int            `json:"packets"`
	Unsupported  int            `json:"unsupported_packets"`
	Frames       int            `json:"frames"`
	Malformed    int            `json:"malformed"`
	Snapped      int            `json:"snapped"`
	LinkMessages map[string]int `json:"link_messages"`
	Connections  []*Connection  `json:"connections"`
	Unlisted     int            `json:"unlisted_frames,omitempty"`

	byID map[chain.ConnectionID]*Connection
}

// Connection summarizes the up and down frames that have one connection ID.
type Connection struct {
	ID string `json:"id"`
	// Terminal is the sender of the oldest hop, or of an up frame that has none.
	Terminal chain.MAC       `json:"terminal,omitzero"`
	First    time.Time       `json:"first"`
	Last     time.Time       `json:"last"`
	Up       int             `json:"up"`
	Down     int             `json:"down"`
	SetUps   int             `json:"set_ups"`
	Unknown  int             `json:"unknown"` // frames in which the PONA said that it has no keys
	Admitted bool            `json:"admitted"`
	Chains   [][]dissect.Hop `json:"chains,omitempty"`

	seen []string
}

// NewSummary returns the summary of an empty capture.
func NewSummary() *Summary {
	return &Summary{LinkMessages: map[string]int{}, Connections: []*Connection{}, byID: map[chain.ConnectionID]*Connection{}}
}

// Add counts a frame, and reports whether its chain is new to its connection.
func (s *Summary) Add(p Packet) (newChain bool) {
	s.Frames++
	switch {
	case p.Snapped:
		s.Snapped++
	case p.Malformed != "":
		s.Malformed++
	case p.Wire.Kind == chain.Link:
		s.LinkMessages[p.Message]++
	case s.byID[p.Wire.Connection] != nil:
		return s.byID[p.Wire.Connection].add(p)
	case len(s.Connections) == maxConnections:
		s.Unlisted++
	default:
		c := &Connection{ID: p.Connection, First: p.Time}
		s.byID[p.Wire.Connection] = c
		s.Connections = append(s.Connections, c)
		return c.add(p)
	}
	return false
}

func (c *Connection) add(p Packet) (newChain bool) {
	c.Last = p.Time
	c.Admitted = c.Admitted || p.Admitted
	if p.Wire.Kind == chain.Up {
		c.Up++
	} else {
		c.Down++
	}
	switch p.Message {
	case "set-up":
		c.SetUps++
	case "unknown":
		c.Unknown++
	}
	if len(p.Hops) > 0 {
		c.Terminal = p.Hops[len(p.Hops)-1].Source
	} else if p.Wire.Kind == chain.Up {
		c.Terminal = p.Source
	}
	newChain = len(p.Hops) > 0 && len(c.seen) < maxChains && !slices.Contains(c.seen, string(p.Wire.Chain))
	if newChain {
		c.seen = append(c.seen, string(p.Wire.Chain))
		c.Chains = append(c.Chains, p.Hops)
	}
	return newChain
}

func (c *Connection) String() string {
	line := "connection " + c.ID
	switch daemon := len(c.Chains) > 0 && c.Chains[0][len(c.Chains[0])-1].Port == chain.DaemonPort; {
	case daemon:
		line += " of a relay's daemon"
	case c.Terminal != chain.MAC{}:
		line += " of " + c.Terminal.String()
	}
	line += fmt.Sprintf(": %d up (set-ups: %d), %d down, in %v", c.Up, c.SetUps, c.Down, c.Last.Sub(c.First).Round(time.Millisecond))
	switch {
	case c.Down == 0:
		return line + "; NOTHING CAME DOWN"
	case c.Up == 0:
		return line + "; nothing was seen going up, as on a port with XDP"
	case c.Unknown == c.Down:
		return line + "; THE PONA HAS NO KEYS FOR IT"
	case c.Admitted:
		return line + "; admitted"
	}
	return line
}

// Print writes the summary for people.
func (s *Summary) Print(out io.Writer) error {
	lines := []string{fmt.Sprintf("\npackets: %d, EmSvc frames: %d, malformed: %d", s.Packets, s.Frames, s.Malformed)}
	note := func(count int, what string) {
		if count > 0 {
			lines = append(lines, fmt.Sprintf("%s: %d", what, count))
		}
	}
	note(s.Snapped, "frames that the capture cut short; give it a snap length of 1300 or more")
	note(s.Unsupported, "packets that are neither Ethernet nor Linux cooked, and were not read")
	note(s.Unlisted, fmt.Sprint("frames of connections after the first ", maxConnections))
	var messages []string
	for _, name := range slices.Sorted(maps.Keys(s.LinkMessages)) {
		messages = append(messages, fmt.Sprint(name, " ", s.LinkMessages[name]))
	}
	if messages != nil {
		lines = append(lines, "link messages: "+strings.Join(messages, ", "))
	}
	for _, c := range s.Connections {
		lines = append(lines, c.String())
		for _, hops := range c.Chains {
			line := "    via " + dissect.Frame{Hops: hops}.Path()
			if oldest := hops[len(hops)-1]; oldest.Check != "" {
				line += ": " + oldest.Check
			}
			lines = append(lines, line)
		}
	}
	_, err := fmt.Fprintln(out, strings.Join(lines, "\n"))
	return err
}
