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
	// videoPace spreads a picture's frames, so that they keep within the relays' budget for a call: about 2 Mbit/s.
	videoPace, videoBurst = 8 * time.Millisecond, 5
	// maxUnsent messages may wait for the PONA.
	maxUnsent = 1024
)

// The errors of sending.
var (
	ErrNoCall  = errors.New("there is no call")
	ErrTooMuch = errors.New("too much text at once")
)

// Codec is an audio format that the program codes itself. It is passed through if the PSAP has it too.
type Codec struct {
	PayloadType uint8
	Encoding    string // as in SDP: "G722/8000", "opus/48000/2"
	Parameters  string // as in an fmtp attribute
}

var profilePattern = regexp.MustCompile(`^[0-9A-Fa-f]{6}$`)

// codecs lists all that the terminal takes, best first.
func (c Config) codecs() (all []codec.Codec, err error) {
	for _, own := range c.Codecs {
		if own.PayloadType == uint8(codec.MuLaw) || own.PayloadType == uint8(codec.ALaw) {
			return nil, fmt.Errorf("the payload type of %s is G.711's", own.Encoding)
		}
		all = append(all, codec.Codec{PayloadType: own.PayloadType, Encoding: own.Encoding, Parameters: own.Parameters})
	}
	if all = append(all, codec.MuLaw.Codec(), codec.ALaw.Codec(), codec.Text); c.Video != "" {
		all = append(all, codec.Video(c.Video))
	}
	if len(codec.Codecs(codec.Describe(all...))) != len(all) || c.Video != "" && !profilePattern.MatchString(c.Video) {
		return nil, errors.New("a codec or the video profile is malformed, or there are more than 12 codecs")
	}
	return all, nil
}

// Audio brings what the other side says, with silence in place of what was lost.
func (t *Terminal) Audio() <-chan []int16 { return t.audio }

// Speak sends audio at once, or drops it if nobody is listening yet. Call it
// every 20 ms, in silence too: a call-taker listens to the background.
func (t *Terminal) Speak(samples *[PacketSamples]int16) {
	t.act(func(time.Time) { t.phone.speak(samples[:]) })
}

// Packets takes the place of Audio while [Event.Codec] names one of [Config.Codecs]. It brings RTP packets.
func (t *Terminal) Packets() <-chan []byte { return t.packets }

// SendPacket takes the place of Speak likewise. It takes an RTP packet of up to 1500 bytes.
func (t *Terminal) SendPacket(packet []byte) {
	t.act(func(time.Time) { t.phone.sendMedia(codec.AudioStream, packet) })
}

// Video brings the other side's H.264, as a byte stream (Annex B) in whole NAL units.
func (t *Terminal) Video() <-chan []byte { return t.video }

// SendVideo sends an H.264 access unit (Annex B) that is to be shown at a time since the first, or
// drops it if the PSAP takes no video. It paces a large one, and so may take a while.
func (t *Terminal) SendVideo(picture []byte, at time.Duration) {
	t.filming.Lock()
	defer t.filming.Unlock()
	for i, packet := range t.camera.Encode(bytes.Clone(picture), at) {
		t.act(func(time.Time) { t.phone.sendMedia(codec.VideoStream, packet) })
		if i%videoBurst == videoBurst-1 {
			time.Sleep(videoPace)
		}
	}
}

// Type sends text as it is typed: "\n" starts a line, and "\b" erases a character. Nothing is lost if
// the call is not answered yet, and a PSAP without real-time text gets it line by line.
func (t *Terminal) Type(text string) error {
	return t.say(connection.Message{Type: connection.Text, Text: text})
}

// Send sends a whole message within the call. For one outside a call, see [Request.Text].
func (t *Terminal) Send(message string) error {
	return t.say(connection.Message{Type: connection.Text, Text: message, Whole: true})
}

// Press sends the keys 0 to 9, *, # and A to D as DTMF.
func (t *Terminal) Press(keys string) error {
	return t.say(connection.Message{Type: connection.Digits, Text: keys})
}

func (t *Terminal) say(m connection.Message) (err error) {
	t.act(func(time.Time) { err = t.phone.say(m) })
	return err
}

func (p *phone) say(m connection.Message) error {
	c := p.call
	switch {
	case c == nil || c.ringing():
		return ErrNoCall
	case len(m.Text) > MaxText || len(c.said) >= maxUnsent || c.line != nil && c.line.conn.Queued() >= maxUnsent:
		return ErrTooMuch
	}
	// Until the answer it is kept, since the call may yet be made anew elsewhere.
	if m.CallID = c.id; c.told[Answered] {
		c.line.conn.Send(m)
	} else {
		c.said = append(c.said, m)
	}
	return nil
}

func (p *phone) sendMedia(stream uint8, packet []byte) {
	if c := p.call; c != nil {
		if _, agreed := codec.First(c.codecs, stream); agreed {
			c.line.conn.SendMedia(stream, packet)
		}
	}
}

func (p *phone) speak(samples []int16) {
	if c := p.call; c != nil {
		audio, _ := codec.First(c.codecs, codec.AudioStream)
		if law, ok := audio.Law(); ok {
			p.sendMedia(codec.AudioStream, c.encoder.Encode(law, samples))
		}
	}
}

func (p *phone) hear(c *call, stream uint8, packet []byte) {
	const payloadTypeMask = 0x7F
	switch {
	case stream == codec.VideoStream:
		if units := c.screen.Decode(packet); len(units) > 0 {
			p.output.video = append(p.output.video, units)
		}
	case stream != codec.AudioStream || len(packet) < 2:
	case codec.IsLaw(packet[1]&payloadTypeMask) && p.around.proxied == nil:
		if lost, samples := c.decoder.Decode(packet); len(samples) > 0 {
			p.output.audio = append(p.output.audio, append(make([]int16, lost), samples...))
		}
	default:
		p.output.packets = append(p.output.packets, packet)
	}
}

// agreement describes the call's media in an event.
func (c *call) agreement(kind Kind) Event {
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

// agree follows the PONA's word on the media, and tells the program what it must act on.
func (p *phone) agree(now time.Time, c *call, formats []connection.Format) {
	was := c.agreement(Media)
	c.codecs = codec.Codecs(formats)
	if is := c.agreement(Media); is.Codec != was.Codec || c.told[Answered] && (is.RealTimeText != was.RealTimeText || is.Video != was.Video) {
		p.emit(now, is)
	}
}
