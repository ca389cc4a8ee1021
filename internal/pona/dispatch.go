package pona

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
)

// Beyond half of maxPeers, only ports with few connections get more.
const maxPeers, fewPeers = 200_000, 1024

var errFull = errors.New("too many connections")

// receive takes a frame from the TAP device. A full queue there would drop speech along with the rest. So while
// we are behind, most frames that belong to no call are shed. Their senders repeat them.
func (p *PONA) receive(f chain.Frame, behind bool) {
	const keepOneIn = 8
	if behind {
		p.gate.giveWay.Store(true)
	}
	switch peer := p.inMemory(f.Connection); {
	case peer == nil && p.passOn(f):
	case behind && (peer == nil || !peer.inCall.Load()) && rand.N(keepOneIn) != 0:
		if p.health.count(overloaded); peer != nil {
			peer.shed.Store(new(time.Now()))
		}
	default:
		p.dispatch(f, peer)
	}
}

// dispatch takes an up frame, whose peer may not be in memory.
func (p *PONA) dispatch(f chain.Frame, peer *peer) {
	if peer != nil {
		peer.arrive(f)
		return
	}
	p.examine(f, func(a arrival) {
		if !p.gate.put(a) {
			p.health.count(overloaded)
		}
	})
}

func cloneFrame(f chain.Frame) chain.Frame {
	f.Chain, f.Payload = bytes.Clone(f.Chain), bytes.Clone(f.Payload)
	return f
}

// open takes a frame from the gate.
func (p *PONA) open(a arrival) {
	if peer := p.find(a.Connection); peer != nil {
		peer.act(func(now time.Time) { peer.receive(now, a.Frame) })
		return
	}
	err := p.accept(a)
	if errors.Is(err, connection.ErrUnknown) || errors.Is(err, connection.ErrForged) {
		p.send(connection.Unknown(a.Frame))
	}
	if err != nil {
		p.health.refused(err)
	}
}

// accept keeps a connection only once a frame of it has been opened.
func (p *PONA) accept(a arrival) error {
	keys, err := connection.AcceptKeys(a.Frame, p.keys.Load().unsealer)
	if err != nil {
		return err
	}
	peer := newPeer(p, connection.Accept(keys), a.entrance)
	received, err := peer.conn.Receive(time.Now(), a.Frame)
	if err != nil {
		return err
	}
	if p.keep(peer) != peer {
		return errFull
	}
	peer.act(func(now time.Time) { peer.handle(now, received) })
	return nil
}

func (p *PONA) inMemory(id chain.ConnectionID) *peer {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.peers[id]
}

// find returns a connection from memory or from its binding, or nil.
func (p *PONA) find(id chain.ConnectionID) *peer {
	if peer := p.inMemory(id); peer != nil {
		return peer
	}
	binding, err := p.bindings.byConnection(id)
	if err != nil {
		return nil
	}
	return p.resume(binding)
}

func (p *PONA) resume(binding callback.Binding) *peer {
	var keys connection.Keys
	if keys.UnmarshalBinary(binding.Keys) != nil {
		return nil
	}
	peer := newPeer(p, connection.Resume(keys, binding.Chain), entrance{})
	peer.adopt(binding)
	return p.keep(peer)
}

// keep returns the one peer of the connection, or nil if there is no room.
func (p *PONA) keep(candidate *peer) *peer {
	p.mu.Lock()
	defer p.mu.Unlock()
	id := candidate.conn.Keys().ID()
	favoured := candidate.token != "" || p.peersByPort[candidate.entrance] < fewPeers
	if p.peers[id] == nil && !p.stopping && (len(p.peers) < maxPeers/2 || favoured && len(p.peers) < maxPeers) {
		p.peers[id] = candidate
		p.peersByPort.add(candidate.entrance, 1)
	}
	return p.peers[id]
}

func (p *PONA) forget(peer *peer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if id := peer.conn.Keys().ID(); p.peers[id] == peer {
		delete(p.peers, id)
		p.peersByPort.add(peer.entrance, -1)
	}
}

func (p *PONA) send(f chain.Frame) {
	if f.Chain.Len() > 0 && f.Chain.Hop(0).Node != p.self {
		p.tunnel(f.Chain.Hop(0).Node, f)
	} else if p.plane.Send(f) != nil {
		p.health.count(sendFailed)
	}
}
