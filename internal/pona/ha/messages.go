package ha

import (
	"context"
	"encoding/binary"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/call"
	"github.com/emsvc/emsvc/internal/pona/cluster"
	"github.com/emsvc/emsvc/sip"
)

// The payload of each of these topics starts with a connection's ID.
const (
	// wantTopic asks for the connection's frames to be tunnelled to the sender.
	wantTopic cluster.Topic = "want"
	// pageTopic asks for that too, and for the terminal to be paged.
	pageTopic cluster.Topic = "page"
	// makeWayTopic asks whether a callback may replace the connection's call. The reply is a SIP status, or 0 for yes.
	makeWayTopic cluster.Topic = "yield"
	// textTopic asks for the text that follows to be delivered. The reply is as for makeWayTopic.
	textTopic cluster.Topic = "text"
)

const (
	askTimeout = 500 * time.Millisecond
	idSize     = 8
	statusSize = 2
)

func payloadFor(id chain.ConnectionID, text string) []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(id)), text...)
}

// Want implements [call.Cluster].
func (m *Member) Want(id chain.ConnectionID, page bool) {
	topic := wantTopic
	if page {
		topic = pageTopic
	}
	m.link.Broadcast(topic, payloadFor(id, ""))
}

// AskToMakeWay implements [call.Cluster].
func (m *Member) AskToMakeWay(b callback.Binding) sip.Refusal {
	why, _ := m.askOwner(b, makeWayTopic, "", askTimeout)
	return why
}

// AskToDeliver implements [call.Cluster].
func (m *Member) AskToDeliver(b callback.Binding, text string) (_ sip.Refusal, answered bool) {
	return m.askOwner(b, textTopic, text, call.DeliveryTimeout+askTimeout)
}

// askOwner puts a question to the other PONA that has a call on a connection, if there is one.
func (m *Member) askOwner(b callback.Binding, topic cluster.Topic, text string, timeout time.Duration) (_ sip.Refusal, answered bool) {
	if !b.Engaged || b.Holder == m.self || !m.link.Alive(b.Holder) {
		return 0, false
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	reply, err := m.link.Ask(ctx, b.Holder, topic, payloadFor(b.Connection, text))
	if err != nil || len(reply) < statusSize {
		return 0, false
	}
	return sip.Refusal(binary.BigEndian.Uint16(reply)), true
}

// receive takes another PONA's message or question. A panic loses only that message, because tunnelled speech waits behind it.
func (m *Member) receive(from chain.MAC, topic cluster.Topic, payload []byte) (reply []byte) {
	<-m.deps.Ready
	m.deps.Health.Guard("a message from another PONA", func() { reply = m.handle(from, topic, payload) })
	return reply
}

// handle ignores topics that only a later release knows.
func (m *Member) handle(from chain.MAC, topic cluster.Topic, payload []byte) (reply []byte) {
	if topic == frameTopic {
		m.receiveTunnelled(payload)
		return nil
	} else if len(payload) < idSize {
		return nil
	}
	id, calls := chain.ConnectionID(binary.BigEndian.Uint64(payload)), m.components.Calls
	switch topic {
	case wantTopic, pageTopic:
		m.owners.want(time.Now(), id, from)
		calls.DropIfIdle(id)
		if topic == pageTopic {
			m.page(id)
		}
	case makeWayTopic:
		reply = binary.BigEndian.AppendUint16(nil, uint16(calls.MakeWay(id)))
	case textTopic:
		reply = binary.BigEndian.AppendUint16(nil, uint16(calls.Deliver(id, string(payload[idSize:]))))
	}
	return reply
}

func (m *Member) page(id chain.ConnectionID) {
	b, err := m.components.Bindings.Load(id)
	if err != nil {
		return
	}
	var keys connection.Keys
	if err := keys.UnmarshalBinary(b.Keys); err == nil {
		m.deps.Node.Page(keys)
	}
}
