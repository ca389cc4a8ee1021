package sip_test

import (
	"bytes"
	"context"
	"errors"
	"net"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/voip/audio"
	"github.com/emsvc/emsvc/sip"
)

func newAudio(t *testing.T) *sip.Audio {
	a, err := sip.NewAudio(loopback.Addr())
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, a.Close()) })
	return a
}

func newAgent(t *testing.T, callback func(*sip.Incoming)) *sip.Agent {
	agent, err := sip.Listen(sip.Config{Listen: loopback, Callback: callback})
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, agent.Shutdown(t.Context())) })
	return agent
}

// expectTone sends 100 ms of a tone from one end of a call, and checks what the other end reads.
func expectTone(ctx context.Context, t *testing.T, from, to *sip.Audio, hertz float64) {
	t.Helper()
	sent := audio.Tone(hertz, 100*time.Millisecond)
	testenv.Check(t, from.Write(sent))
	var received []int16
	for len(received) < len(sent) {
		samples, err := to.Read(ctx)
		testenv.Check(t, err)
		received = append(received, samples...)
	}
	if share := audio.Share(received, hertz); len(received) != len(sent) || share < 0.99 {
		t.Errorf("%d of %d samples arrived, with %.2f of their energy at %v Hz", len(received), len(sent), share, hertz)
	}
}

func TestAudioFlowsBothWaysAndSurvivesAResume(t *testing.T) {
	for _, srtp := range []string{"never", "required"} {
		t.Run("srtp "+srtp, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
			defer cancel()
			emergency := sip.Emergency{Service: "urn:service:sos", Token: "token"}
			callerAudio, psapAudio := newAudio(t), newAudio(t)
			psap := newAgent(t, func(in *sip.Incoming) {
				if encrypted := bytes.Contains(in.Offer(), []byte("RTP/SAVP")); encrypted != (srtp == "required") {
					t.Errorf("the offer is\n%s", in.Offer())
				}
				if in.TakeUp(emergency, psapAudio, ignoreEvents{}) == nil {
					_, _ = in.Answer() // The caller sees a failure.
				}
			})
			route, err := sip.ParseRoute("sip:psap@" + psap.Address().String())
			testenv.Check(t, err)
			route.SRTP = srtp
			routes := []sip.Route{route}
			call, err := newAgent(t, nil).Call(ctx, routes, emergency, callerAudio, ignoreEvents{})
			testenv.Check(t, err)
			expectTone(ctx, t, callerAudio, psapAudio, 400)
			expectTone(ctx, t, psapAudio, callerAudio, 1000)

			saved, resumedAudio := call.Save(), newAudio(t)
			testenv.Check(t, call.Send(ctx, "moving")) // Its response shows that the ACK has arrived.
			call.Release()
			testenv.Check(t, callerAudio.Close())
			call, err = newAgent(t, nil).Resume(saved, routes, emergency, resumedAudio, ignoreEvents{})
			testenv.Check(t, err)
			testenv.Check(t, call.Reclaim(ctx))
			expectTone(ctx, t, resumedAudio, psapAudio, 600)
			expectTone(ctx, t, psapAudio, resumedAudio, 1400)
			call.Hangup()
		})
	}
}

func TestAudioReadEndsWithItsContextOrClose(t *testing.T) {
	a := newAudio(t)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := a.Read(ended); !errors.Is(err, context.Canceled) {
		t.Errorf("with an ended context, Read returns %v", err)
	}
	testenv.Check(t, a.Write(make([]int16, 160))) // Without a call, this is discarded.

	blocked := make(chan error)
	go func() {
		_, err := a.Read(t.Context())
		blocked <- err
	}()
	testenv.Check(t, a.Close())
	if readErr, writeErr := <-blocked, a.Write(nil); !errors.Is(readErr, net.ErrClosed) || !errors.Is(writeErr, net.ErrClosed) {
		t.Errorf("after Close, Read returns %v and Write %v", readErr, writeErr)
	}
}
