package terminal

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

const (
	// MaxText is the longest text that can be sent at once, in bytes.
	MaxText = connection.MaxText
	// SendVideo pauses for videoPace after every videoBurst frames, to stay within the relays' rate limit for a call:
	// about 2 Mbit/s.
	videoPace, videoBurst = 8 * time.Millisecond, 5
	// maxQueuedMessages is how many messages may wait to be sent to the PONA.
	maxQueuedMessages = 1024
)

// These are the errors of [Terminal.Type], [Terminal.Send] and [Terminal.Press].
var (
	ErrNoCall  = errors.New("there is no call")
	ErrTooMuch = errors.New("too much text at once")
)

// Codec is an audio format that the program encodes and decodes itself. It is passed through if the PSAP supports it
// too.
type Codec struct {
	PayloadType uint8
	Encoding    string // as in SDP: "G722/8000", "opus/48000/2"
	Parameters  string // as in an fmtp attribute
}

var profilePattern = regexp.MustCompile(`^[0-9A-Fa-f]{6}$`)

// codecs lists every format that the terminal supports, best first.
func (c Config) codecs() (all []codec.Codec, err error) {
	for _, own := range c.Codecs {
		if own.PayloadType == uint8(codec.MuLaw) || own.PayloadType == uint8(codec.ALaw) {
			return nil, fmt.Errorf("the payload type of %s is G.711's", own.Encoding)
		}
		all = append(all, codec.Codec{PayloadType: own.PayloadType, Encoding: own.Encoding, Parameters: own.Parameters})
	}
	all = append(all, codec.MuLaw.Codec(), codec.ALaw.Codec(), codec.Text)
	if c.Video != "" {
		all = append(all, codec.Video(c.Video))
	}
	if len(codec.Codecs(codec.Describe(all...))) != len(all) || c.Video != "" && !profilePattern.MatchString(c.Video) {
		return nil, errors.New("a codec or the video profile is malformed, or there are more than 12 codecs")
	}
	return all, nil
}

// Audio delivers what the other side says, with silence in place of lost packets. The channel is never closed.
func (t *Terminal) Audio() <-chan []int16 { return t.audio }

// Speak sends audio at once, or drops it if nobody is listening yet. Call it
// every 20 ms, in silence too: a call-taker listens to the background.
func (t *Terminal) Speak(samples *[PacketSamples]int16) {
	t.act(func(time.Time) { t.phone.speak(samples[:]) })
}

// Packets delivers RTP packets. It replaces Audio while [Event.Codec] names one of [Config.Codecs]. The channel is
// never closed.
func (t *Terminal) Packets() <-chan []byte { return t.packets }

// SendPacket sends an RTP packet of up to 1500 bytes. It replaces Speak while [Event.Codec] names one of
// [Config.Codecs].
func (t *Terminal) SendPacket(packet []byte) {
	t.act(func(time.Time) { t.phone.sendMedia(codec.AudioStream, packet) })
}

// Video delivers the other side's H.264, as a byte stream (Annex B) in whole NAL units. The channel is never closed.
func (t *Terminal) Video() <-chan []byte { return t.video }

// SendVideo sends an H.264 access unit (Annex B), or drops it if the PSAP takes no video. at is when the picture is to
// be shown, counted from the first. A large picture is paced, so SendVideo may take a while.
func (t *Terminal) SendVideo(picture []byte, at time.Duration) {
	t.videoMu.Lock()
	defer t.videoMu.Unlock()
	if t.videoEncoder == nil {
		t.videoEncoder = codec.NewVideoEncoder()
	}
	for i, packet := range t.videoEncoder.Encode(bytes.Clone(picture), at) {
		t.act(func(time.Time) { t.phone.sendMedia(codec.VideoStream, packet) })
		if i%videoBurst == videoBurst-1 {
			time.Sleep(videoPace)
		}
	}
}

// Type sends text as it is typed: "\n" starts a line, and "\b" erases a character. Nothing is lost if
// the call is not answered yet, and a PSAP without real-time text gets it line by line.
func (t *Terminal) Type(text string) error {
	return t.sendMessage(connection.Message{Type: connection.Text, Text: text})
}

// Send sends a whole message within the call. For one outside a call, see [Request.Text].
func (t *Terminal) Send(message string) error {
	return t.sendMessage(connection.Message{Type: connection.Text, Text: message, Whole: true})
}

// Press sends the keys 0 to 9, *, # and A to D as DTMF.
func (t *Terminal) Press(keys string) error {
	return t.sendMessage(connection.Message{Type: connection.Digits, Text: keys})
}

func (t *Terminal) sendMessage(m connection.Message) error {
	err := ErrNoCall // A closed terminal has no call.
	t.act(func(time.Time) { err = t.phone.sendMessage(m) })
	return err
}

// mediaEvent returns an event that describes the call's media.
func (c *call) mediaEvent(kind Kind) Event {
	e := Event{Kind: kind}
	if audio, ok := codec.First(c.codecs, codec.AudioStream); ok {
		if _, isLaw := audio.Law(); !isLaw {
			e.Codec = audio.Encoding
		}
	}
	_, e.RealTimeText = codec.First(c.codecs, codec.TextStream)
	_, e.Video = codec.First(c.codecs, codec.VideoStream)
	return e
}

// sendMessage sends text or DTMF in the call.
func (p *phone) sendMessage(m connection.Message) error {
	c := p.call
	if c == nil || c.ringing() {
		return ErrNoCall
	}
	backedUp := len(c.heldMessages) >= maxQueuedMessages || c.line != nil && c.line.conn.Queued() >= maxQueuedMessages
	if len(m.Text) > MaxText || backedUp {
		return ErrTooMuch
	}
	m.CallID = c.id
	if c.emitted[Answered] {
		c.line.conn.Send(m)
	} else { // It is held until the answer, since the call may yet be made again at another PONA.
		c.heldMessages = append(c.heldMessages, m)
	}
	return nil
}

// sendMedia sends an RTP packet. It drops the packet if there is no call, or no codec is agreed for the stream.
func (p *phone) sendMedia(stream uint8, packet []byte) {
	if c := p.call; c != nil {
		if _, agreed := codec.First(c.codecs, stream); agreed {
			c.line.conn.SendMedia(stream, packet)
		}
	}
}

// speak encodes and sends audio, if the call uses G.711.
func (p *phone) speak(samples []int16) {
	if c := p.call; c != nil {
		audio, _ := codec.First(c.codecs, codec.AudioStream)
		if law, ok := audio.Law(); ok {
			p.sendMedia(codec.AudioStream, c.encoder.Encode(law, samples))
		}
	}
}

// receiveMedia decodes G.711 and video for the program. Other codecs, and all of a proxy's audio, pass through as RTP.
func (c *call) receiveMedia(stream uint8, packet []byte) {
	const payloadTypeMask = 0x7F
	switch {
	case stream == codec.VideoStream:
		if units := c.videoDecoder.Decode(packet); len(units) > 0 {
			c.out.video = append(c.out.video, units)
		}
	case stream != codec.AudioStream || len(packet) < 2:
	case codec.IsLaw(packet[1]&payloadTypeMask) && c.inputs.proxied == nil:
		if lost, samples := c.decoder.Decode(packet); len(samples) > 0 {
			c.out.audio = append(c.out.audio, append(make([]int16, lost), samples...))
		}
	default:
		c.out.packets = append(c.out.packets, packet)
	}
}

// setFormats takes the media formats that the PONA has agreed, and emits a Media event if the program must act on the change.
func (c *call) setFormats(now time.Time, formats []connection.Format) {
	before := c.mediaEvent(Media)
	c.codecs = codec.Codecs(formats)
	after := c.mediaEvent(Media)
	streamsChanged := after.RealTimeText != before.RealTimeText || after.Video != before.Video
	if after.Codec != before.Codec || c.emitted[Answered] && streamsChanged {
		c.out.emit(now, after)
	}
}
