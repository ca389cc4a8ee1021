package cluster

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// maxAnswering bounds the goroutines that other PONAs' questions start.
const maxAnswering = 4096

// Topic says what a message is about.
type Topic string

// errUnreachable means that the PONA asked is not alive, or that this one is cut off.
var errUnreachable = errors.New("the other PONA cannot be reached")

type questions struct {
	answering atomic.Int32
	mu        sync.Mutex
	open      map[uint64]chan []byte
}

// Send gives another PONA a message, at most once. It keeps no hold on payload.
func (c *Cluster) Send(to chain.MAC, topic Topic, payload []byte) {
	if c != nil && to != (chain.MAC{}) {
		c.link.post(outgoing{frame{is: messageFrame, topic: topic, payload: bytes.Clone(payload)}, to})
	}
}

// Broadcast is Send to every other PONA.
func (c *Cluster) Broadcast(topic Topic, payload []byte) {
	if c != nil {
		c.link.post(outgoing{frame: frame{is: messageFrame, topic: topic, payload: bytes.Clone(payload)}})
	}
}

// Ask returns another PONA's reply. The question is sent once and may be lost, so ctx needs a deadline.
func (c *Cluster) Ask(ctx context.Context, to chain.MAC, topic Topic, payload []byte) ([]byte, error) {
	if !c.Alive(to) || to == c.options.Node {
		return nil, errUnreachable
	}
	id, answer := c.questions.begin()
	defer c.questions.end(id)
	if !c.link.post(outgoing{frame{is: questionFrame, question: id, topic: topic, payload: bytes.Clone(payload)}, to}) {
		return nil, errUnreachable
	}
	check := time.NewTicker(watchEvery)
	defer check.Stop()
	for c.Alive(to) || len(answer) > 0 {
		select {
		case reply := <-answer:
			return reply, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-c.closing:
			return nil, errUnreachable
		case <-check.C:
		}
	}
	return nil, errUnreachable
}

// deliver reports whether there was room for a frame.
func (c *Cluster) deliver(f frame) bool {
	switch f.is {
	case messageFrame:
		return nowait.Send(c.messages, f)
	case answerFrame:
		c.questions.answer(f.question, f.payload)
	case questionFrame:
		if c.questions.answering.Load() >= maxAnswering {
			return false
		}
		c.questions.answering.Add(1)
		c.tasks.Go(func() {
			defer c.questions.answering.Add(-1)
			reply := c.options.Receive(f.from, f.topic, f.payload)
			c.link.post(outgoing{frame{is: answerFrame, question: f.question, payload: bytes.Clone(reply)}, f.from})
		})
	}
	return true
}

func (q *questions) begin() (uint64, <-chan []byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.open == nil {
		q.open = map[uint64]chan []byte{}
	}
	id := rand.Uint64() // not a count, which an answer to our previous run would match
	q.open[id] = make(chan []byte, 1)
	return id, q.open[id]
}

func (q *questions) answer(id uint64, reply []byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	nowait.Send(q.open[id], reply)
}

func (q *questions) end(id uint64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.open, id)
}
