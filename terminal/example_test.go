package terminal_test

import (
	"fmt"
	"log"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/terminal"
)

// This makes a test call over the machine's own links, and hangs up after five seconds. It needs CAP_NET_RAW.
// With "112", or anything else that is not a test, it would place a real emergency call.
func Example() {
	t, err := terminal.Open(terminal.Config{})
	if err != nil {
		log.Print(err)
		return
	}
	defer t.Close()
	if err := t.Call(terminal.Request{Dial: "test"}); err != nil {
		log.Print(err)
		return
	}
	var microphone [terminal.PacketSamples]int16
	packetTime, hangUp := time.Tick(20*time.Millisecond), time.After(5*time.Second)
	for {
		select {
		case <-packetTime:
			t.Speak(&microphone)
		case samples := <-t.Audio():
			fmt.Println("heard", len(samples), "samples")
		case <-hangUp:
			t.Hangup()
		case event, open := <-t.Events():
			if !open || event.Kind == terminal.Ended {
				return
			}
			fmt.Println(event.Kind, event.Location)
		}
	}
}

// A proxy sends its frames through a function. Here they go into a channel, so nothing reaches a network.
func ExampleOpenProxy() {
	mac := chain.MAC{2, 0, 0, 0, 0, 1}
	phone := terminal.Proxied{
		Phone: terminal.PhoneIdentity{Source: mac, MAC: mac, Name: "4301 Front desk"},
		Links: []terminal.ProxyLink{{Ifindex: 1, Name: "simulated", Source: mac}},
	}
	sent := make(chan terminal.Frame, 1)
	proxy, err := terminal.OpenProxy(terminal.Config{}, phone, func(_ int, f terminal.Frame) error {
		select {
		case sent <- f:
		default:
		}
		return nil
	})
	if err != nil {
		log.Print(err)
		return
	}

	fmt.Println("call:", proxy.Call(terminal.Request{Dial: "test"}))
	fmt.Println("looking for a node from", (<-sent).Source)
	fmt.Println("close:", proxy.Close())
	for event := range proxy.Events() {
		fmt.Println("event:", event.Kind, event.Reason)
	}
	fmt.Println("call:", proxy.Call(terminal.Request{Dial: "test"}))
	// Output:
	// call: <nil>
	// looking for a node from 02:00:00:00:00:01
	// close: <nil>
	// event: ended hung-up
	// call: the terminal is closed
}

// A softphone passes its provider's 380 response in, and gets the emergency call that it should make instead.
func ExampleAlternativeService() {
	response := "SIP/2.0 380 Alternative Service\r\nContact: <urn:service:sos.fire>\r\n\r\n"
	request, isEmergency := terminal.AlternativeService([]byte(response))
	fmt.Println(request.Dial, isEmergency)
	// Output: sos.fire true
}
