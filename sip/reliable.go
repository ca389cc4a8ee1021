package sip

import (
	"fmt"
	"strconv"
	"sync"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"
)

// This file handles reliable provisional responses (RFC 3262), and the retransmission of a 2xx to an INVITE.

// acknowledgeProvisional sends a PRACK. It returns false instead if the response is a retransmission or out of order.
func (s *session) acknowledgeProvisional(rseq, inviteCSeq uint32) bool {
	var inOrder bool
	s.locked(func() {
		inOrder = s.rseq == 0 || rseq == s.rseq+1
		if inOrder {
			s.rseq = rseq
		}
	})
	if !inOrder {
		return false
	}
	numbered := make(chan struct{})
	taken := sync.OnceFunc(func() { close(numbered) })
	s.agent.spawn(func() {
		defer taken()
		_, err := s.exchange(s.agent.ctx, sipmsg.PRACK, func(r *sipmsg.Request) {
			addHeader(r, "RAck", fmt.Sprint(rseq, " ", inviteCSeq, " INVITE"))
			taken()
		})
		if err != nil {
			s.agent.config.Log.Warn("the PSAP did not confirm a PRACK", "error", err)
		}
	})
	// Wait until the PRACK has its CSeq, because the confirmed dialog continues from this dialog's number.
	<-numbered
	return true
}

// retransmit resends a response with RFC 3261's back-off until done is closed. It reports whether that happened in
// time.
func (s *session) retransmit(tx *sipmsg.ServerTx, response *sipmsg.Response, done <-chan struct{}) bool {
	deadline := time.After(64 * sipmsg.T1)
	for gap := sipmsg.T1; ; gap = min(2*gap, sipmsg.T2) {
		select {
		case <-time.After(gap):
			_ = tx.Respond(response) // The next retransmission may succeed.
		case <-done:
			return true
		case <-deadline:
			return false
		case <-s.agent.ctx.Done():
			return false
		}
	}
}

// ring sends a 180, reliably if the caller requires that. The 180 has no SDP, so the 2xx need not wait for the PRACK.
func (s *session) ring(tx *sipmsg.ServerTx) {
	response := s.response(tx.Origin(), sipmsg.StatusRinging, "Ringing", nil)
	s.register()
	if hasValue(tx.Origin(), "Require", reliable) {
		if sdpOf(tx.Origin()) == nil {
			return // A reliable 180 would need an offer (RFC 3262 §5), but the terminal names its codecs only when it answers.
		}
		rseq, pracked := s.startRinging()
		if pracked == nil {
			return
		}
		addHeader(response, "Require", reliable)
		addHeader(response, "RSeq", strconv.Itoa(rseq))
		go s.agent.stack.Confine(dialogTask, func() { s.retransmit(tx, response, pracked) })
	}
	_ = tx.Respond(response) // A failure ends the transaction, and so the callback.
}

// startRinging returns the RSeq of the next reliable 180, and a channel that its PRACK closes.
// The channel is nil if the previous 180 is still being retransmitted.
func (s *session) startRinging() (rseq int, pracked chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pracked != nil {
		return 0, nil
	}
	s.sentRSeq++
	s.pracked = make(chan struct{})
	return s.sentRSeq, s.pracked
}

// stopRinging stops retransmitting a reliable 180, and reports whether one was waiting for its PRACK.
func (s *session) stopRinging() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pracked == nil {
		return false
	}
	close(s.pracked)
	s.pracked = nil
	return true
}

// confirmation is a 2xx to an incoming INVITE that is waiting for its ACK.
type confirmation struct {
	cseq    uint32
	offered bool // the 2xx holds the offer, so the ACK holds the answer
	done    chan struct{}
}

func (s *session) pendingConfirmation() *confirmation {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.unconfirmed
}

// confirm sends the 2xx to an INVITE, and retransmits it on any transport until the ACK arrives. It hangs up if no ACK
// arrives (RFC 3261 §13.3.1.4).
func (s *session) confirm(tx *sipmsg.ServerTx, response *sipmsg.Response) error {
	c := &confirmation{cseq: tx.Origin().CSeq().SeqNo, offered: sdpOf(tx.Origin()) == nil, done: make(chan struct{})}
	s.locked(func() {
		s.endConfirmation(s.unconfirmed)
		s.unconfirmed = c
	})
	giveUp := func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.endConfirmation(c)
	}
	if err := tx.Respond(response); err != nil {
		giveUp()
		return err
	}
	go s.agent.stack.Confine(dialogTask, func() {
		defer tx.TerminateGracefully()
		defer giveUp() // A BYE waits for the confirmation, so it must end even after a panic.
		if !s.retransmit(tx, response, c.done) && giveUp() {
			s.close(ErrExpired)
		}
	})
	return nil
}

// endConfirmation stops waiting for c's ACK, and reports whether c was still waiting. The caller holds s.mu.
func (s *session) endConfirmation(c *confirmation) bool {
	if c == nil || c != s.unconfirmed {
		return false
	}
	s.unconfirmed = nil
	close(c.done)
	return true
}

func (s *session) acknowledged(ack *sipmsg.Request) {
	var hasAnswer bool
	s.locked(func() {
		if c := s.unconfirmed; c != nil && c.cseq == ack.CSeq().SeqNo {
			s.endConfirmation(c)
			hasAnswer = c.offered
		}
	})
	if hasAnswer && s.leg.Accept(sdpOf(ack)) != nil {
		s.agent.config.Trouble(NoMedia, "a PSAP's ACK had no usable SDP answer: ask the PSAP or carrier which codecs and SRTP settings it needs")
	}
}
