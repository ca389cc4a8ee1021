package cluster

import (
	"fmt"
	"time"

	"github.com/emsvc/emsvc/chain"
)

// JetStreamState says whether records are being stored.
type JetStreamState string

// The states of JetStream.
const (
	Unavailable JetStreamState = "unavailable"
	CatchingUp  JetStreamState = "catching up"
	Ready       JetStreamState = "ready"
)

// Status is the state of the cluster as this PONA sees it.
type Status struct {
	Server     string         `json:"server"` // empty while not connected
	JetStream  JetStreamState `json:"jetstream"`
	Replicas   int            `json:"replicas"`
	Members    []Member       `json:"members"`
	Waiting    int            `json:"records_waiting"`
	Dropped    uint64         `json:"messages_dropped"`
	Unreadable uint64         `json:"unreadable"`
}

// Member is another PONA that was alive in the last hour.
type Member struct {
	Node     chain.MAC `json:"node"`
	Alive    bool      `json:"alive"`
	Left     bool      `json:"left"` // it announced that it was stopping
	LastSeen time.Time `json:"last_seen"`
}

// Status returns the current state, or nil for a standalone PONA.
func (c *Cluster) Status() *Status {
	if c == nil {
		return nil
	}
	s := &Status{
		JetStream: Unavailable, Members: c.members.list(time.Now()),
		Waiting: c.backlog.size(), Dropped: c.dropped.Load(), Unreadable: c.unreadable.Load(),
	}
	if session := c.link.session.Load(); session != nil {
		s.Server = session.server
	}
	if state := c.store.state.Load(); state != nil {
		s.JetStream, s.Replicas = CatchingUp, state.replicas
		if state.caughtUp {
			s.JetStream = Ready
		}
	}
	return s
}

// Alarms returns the problems that an operator should look into, including tasks of the cluster that have crashed.
func (c *Cluster) Alarms() []string {
	if c == nil {
		return nil
	}
	alarms := c.problems.alarms()
	for _, alarm := range c.supervisor.Alarms() {
		alarms = append(alarms, alarm.Text)
	}
	if state := c.store.state.Load(); state != nil && state.replicas < state.replicasWanted {
		alarms = append(alarms, fmt.Sprintf("NATS keeps %d copies of the shared records, not %d: check that all NATS servers are running", state.replicas, state.replicasWanted))
	}
	for _, m := range c.members.list(time.Now()) {
		if m.Node == c.options.Node && m.Alive {
			alarms = append(alarms, fmt.Sprintf("another PONA has this one's address, %s: set a different `node` in each configuration", m.Node))
		} else if m.Node != c.options.Node && !m.Alive && !m.Left && c.Connected() {
			alarms = append(alarms, fmt.Sprintf("PONA %s has stopped answering: check that it is running and can reach NATS", m.Node))
		}
	}
	return alarms
}

func (c *Cluster) noteUnreadable() {
	c.unreadable.Add(1)
	c.problems.raiseBriefly(unreadablePart, errUnreadable)
}
