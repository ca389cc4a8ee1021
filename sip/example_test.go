package sip_test

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/sip"
)

var loopback = netip.MustParseAddrPort("127.0.0.1:0")

// ignoreEvents is a [sip.Observer]. A real one would show the call's progress and texts to the caller.
type ignoreEvents struct{}

func (ignoreEvents) Progress(sip.Progress) {}
func (ignoreEvents) Message(string)        {}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// This example places a test call with a location and audio. A second agent on loopback plays the PSAP.
func Example() {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()

	// The PSAP answers, and sends back the audio that it receives.
	psapAudio, err := sip.NewAudio(loopback.Addr())
	check(err)
	defer psapAudio.Close()
	psap, err := sip.Listen(sip.Config{Listen: loopback, Callback: func(in *sip.Incoming) {
		check(in.TakeUp(sip.Emergency{Service: "urn:service:test.sos", Token: "psap"}, psapAudio, ignoreEvents{}))
		fmt.Println("the PSAP has a location:", in.Location() != nil)
		_, err := in.Answer()
		check(err)
	}})
	check(err)
	defer func() { check(psap.Shutdown(ctx)) }()
	go func() {
		for {
			samples, err := psapAudio.Read(ctx)
			if err != nil || psapAudio.Write(samples) != nil {
				return
			}
		}
	}()

	// The caller needs an agent, a route and audio.
	agent, err := sip.Listen(sip.Config{Listen: loopback})
	check(err)
	defer func() { check(agent.Shutdown(ctx)) }()
	route, err := sip.ParseRoute("sip:psap@" + psap.Address().String())
	check(err)
	audio, err := sip.NewAudio(loopback.Addr())
	check(err)
	defer audio.Close()

	call, err := agent.Call(ctx, []sip.Route{route}, sip.Emergency{
		Service: "urn:service:test.sos", Token: "caller1",
		Place: location.Location{Civic: location.Civic{Country: "US", City: "Boulder", Street: "Pine Street", Number: "12", Room: "301"}},
	}, audio, ignoreEvents{})
	check(err)
	defer call.Hangup()

	// A real caller writes 160 samples from a microphone every 20 ms, and reads in another goroutine.
	check(audio.Write(slices.Repeat([]int16{8000, 8000, -8000, -8000}, 40)))
	echo, err := audio.Read(ctx)
	check(err)
	fmt.Println("the caller hears", len(echo), "samples; silent:", slices.Max(echo) == 0)
	// Output:
	// the PSAP has a location: true
	// the caller hears 160 samples; silent: false
}
