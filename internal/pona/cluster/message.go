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
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// maxAnswering bounds the goroutines that other PONAs' questions start.
const maxAnswering = 4096

// Topic says what a message is about.
type Topic string

// errUnreachable means that the other PONA is not alive, or that this one is cut off from NATS.
var errUnreachable = errors.New("the other PONA cannot be reached")

// questions tracks request-reply exchanges with other PONAs, in both directions.
type questions struct {
	incoming  chan frame
	answering atomic.Int32 // incoming questions that are queued or being answered

	mu   sync.Mutex
	open map[uint64]chan []byte // this PONA's questions that are waiting for an answer
}

// Send sends a message to another PONA, which receives it at most once. The caller may reuse payload.
func (c *Cluster) Send(to chain.MAC, topic Topic, payload []byte) {
	if c != nil && to != (chain.MAC{}) {
		c.link.post(outgoing{frame{kind: messageFrame, topic: topic, payload: bytes.Clone(payload)}, to})
	}
}

// Broadcast is Send to every other PONA.
func (c *Cluster) Broadcast(topic Topic, payload []byte) {
	if c != nil {
		c.link.post(outgoing{frame: frame{kind: messageFrame, topic: topic, payload: bytes.Clone(payload)}})
	}
}

// Ask sends a question to another PONA, and returns its reply. The question is sent once and may be lost, so ctx needs a deadline.
func (c *Cluster) Ask(ctx context.Context, to chain.MAC, topic Topic, payload []byte) ([]byte, error) {
	if !c.Alive(to) || to == c.options.Node {
		return nil, errUnreachable
	}
	id, answer := c.questions.begin()
	defer c.questions.end(id)
	if !c.link.post(outgoing{frame{kind: questionFrame, question: id, topic: topic, payload: bytes.Clone(payload)}, to}) {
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
		case <-c.closing.Done():
			return nil, errUnreachable
		case <-check.C:
		}
	}
	return nil, errUnreachable
}

// deliver passes a frame to its consumer without blocking. It returns false if there was no room.
func (c *Cluster) deliver(f frame) bool {
	switch f.kind {
	case messageFrame:
		return nowait.Send(c.messages, f)
	case answerFrame:
		c.questions.answer(f.question, f.payload)
	case questionFrame:
		if c.questions.answering.Load() >= maxAnswering {
			return false
		}
		c.questions.answering.Add(1)
		c.questions.incoming <- f // The channel has room for maxAnswering.
	}
	return true
}

// answerQuestions answers each incoming question in its own goroutine, until ctx ends.
func (c *Cluster) answerQuestions(ctx context.Context) {
	q := &c.questions
	for range len(q.incoming) { // These arrived while the task was down, and their senders may have given up.
		<-q.incoming
		q.answering.Add(-1)
		c.dropped.Add(1)
	}
	var running task.Group
	defer running.Wait()
	consume(ctx, q.incoming, func(f frame) {
		running.Go(ctx, func() {
			defer q.answering.Add(-1)
			reply := c.options.Receive(f.from, f.topic, f.payload)
			c.link.post(outgoing{frame{kind: answerFrame, question: f.question, payload: bytes.Clone(reply)}, f.from})
		})
	})
}

func (q *questions) begin() (uint64, <-chan []byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.open == nil {
		q.open = map[uint64]chan []byte{}
	}
	id := rand.Uint64() // With a counter, a late answer to this PONA's previous process could match.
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
