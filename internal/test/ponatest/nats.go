package ponatest

import (
	"bytes"
	"context"
	"slices"
	"sync"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/pona/cluster"
	"github.com/emsvc/emsvc/internal/pona/ha"
)

// Clustered is the setting that makes a PONA join the site's cluster.
const Clustered = "[cluster]\nservers = [\"nats://192.0.2.100:4222\"]\n"

// nats stands for NATS and package cluster together. It delivers at once, and notices a loss at once.
type nats struct {
	mu      sync.Mutex
	members []*member // every process that has ever joined
	stored  []cluster.Record
}

// member is one process's [ha.Link].
type member struct {
	nats    *nats
	process *process
	options cluster.Options
	inbox   chan func()
	left    context.Context
	leave   context.CancelFunc
	cutOff  bool // guarded by the lock of nats
}

func (run *process) join(c cluster.Config, o cluster.Options) (ha.Link, error) {
	if len(c.Servers) == 0 {
		return cluster.Join(c, o) // A PONA on its own opens no socket.
	}
	n := run.machine.site.nats
	m := &member{nats: n, process: run, options: o, inbox: make(chan func(), queueLength)}
	m.left, m.leave = context.WithCancel(context.Background())
	run.member = m
	n.mu.Lock()
	n.members = append(n.members, m)
	n.mu.Unlock()
	m.inbox <- m.catchUp
	go m.consume()
	return m, nil
}

// Partition cuts the PONA off from NATS. It still reaches its relays and the PSAP.
func (p *PONA) Partition() { p.process.Load().member.setCutOff(true) }

// Rejoin undoes [PONA.Partition].
func (p *PONA) Rejoin() {
	m := p.process.Load().member
	m.setCutOff(false)
	m.inbox <- m.catchUp
}

func (m *member) setCutOff(cutOff bool) {
	m.nats.mu.Lock()
	defer m.nats.mu.Unlock()
	m.cutOff = cutOff
}

func (m *member) consume() {
	for {
		select {
		case <-m.left.Done():
			return
		case handle := <-m.inbox:
			handle()
		}
	}
}

// catchUp exchanges all records with the store, as a member does after each connection.
func (m *member) catchUp() {
	for _, r := range locked(&m.nats.mu, func() []cluster.Record { return slices.Clone(m.nats.stored) }) {
		m.options.Merge(r)
	}
	for r := range m.options.Local {
		m.Put(r)
	}
}

// online needs the lock.
func (m *member) online() bool { return !m.cutOff && m.left.Err() == nil && !m.process.dead.Load() }

// others returns the members that this one reaches.
func (m *member) others() []*member {
	m.nats.mu.Lock()
	defer m.nats.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(m.nats.members), func(other *member) bool { return other == m || !m.online() || !other.online() })
}

func (m *member) find(node chain.MAC) *member {
	for _, other := range m.others() {
		if other.options.Node == node {
			return other
		}
	}
	return nil
}

func (m *member) Put(r cluster.Record) {
	m.store(r)
	for _, other := range m.others() {
		other.inbox <- func() { other.options.Merge(r) }
	}
}

func (m *member) store(r cluster.Record) {
	n := m.nats
	n.mu.Lock()
	defer n.mu.Unlock()
	at := slices.IndexFunc(n.stored, func(old cluster.Record) bool { return old.Kind == r.Kind && old.Key == r.Key })
	switch {
	case !m.online():
	case at < 0:
		n.stored = append(n.stored, r)
	case r.Version.Compare(n.stored[at].Version) > 0:
		n.stored[at] = r
	}
}

func (m *member) Send(to chain.MAC, topic cluster.Topic, payload []byte) {
	if other, kept := m.find(to), bytes.Clone(payload); other != nil {
		other.inbox <- func() { other.options.Receive(m.options.Node, topic, kept) }
	}
}

func (m *member) Broadcast(topic cluster.Topic, payload []byte) {
	for _, other := range m.others() {
		m.Send(other.options.Node, topic, payload)
	}
}

func (m *member) Ask(ctx context.Context, to chain.MAC, topic cluster.Topic, payload []byte) ([]byte, error) {
	reply := make(chan []byte, 1)
	if other := m.find(to); other != nil {
		go func() { reply <- other.options.Receive(m.options.Node, topic, payload) }()
	}
	select {
	case answer := <-reply:
		return answer, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (m *member) Alive(node chain.MAC) bool { return m.find(node) != nil }

func (m *member) Connected() bool { return locked(&m.nats.mu, m.online) }

func (m *member) Whole() bool {
	members := locked(&m.nats.mu, func() []*member { return slices.Clone(m.nats.members) })
	isMissing := func(other *member) bool { return other.options.Node != m.options.Node && !m.Alive(other.options.Node) }
	return m.Connected() && !slices.ContainsFunc(members, isMissing)
}

func (m *member) Status() *cluster.Status {
	if !m.Connected() {
		return &cluster.Status{JetStream: cluster.Unavailable}
	}
	status := &cluster.Status{Server: "simulated", JetStream: cluster.Ready}
	for _, other := range m.others() {
		status.Members = append(status.Members, cluster.Member{Node: other.options.Node, Alive: true})
	}
	return status
}

func (m *member) Alarms() []string { return nil }

func (m *member) Close() error {
	m.leave()
	return nil
}
