package terminal

import (
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/flood"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// output collects what the protocol logic wants sent, reported and saved. The Terminal carries that out after each step.
type output struct {
	frames         []outgoing
	events         []Event
	audio          [][]int16
	packets, video [][]byte
	saves          []savedConnection
	alerts         []alertChange
	manifests      *flood.Memory // nil unless there is a change to save
}

type outgoing struct {
	ifindex int
	ether.Frame
}

func (o *output) send(from netInterface, to chain.MAC, f chain.Frame) {
	o.frames = append(o.frames, outgoing{from.ifindex, ether.Frame{Destination: to, Source: from.address, Frame: f}})
}

func (o *output) emit(now time.Time, event Event) {
	event.Time = now
	o.events = append(o.events, event)
}

func (o *output) save(connection savedConnection) { o.saves = append(o.saves, connection) }
