package codec

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/plane/connection"
)

// The media streams of a connection. Text is carried in reliable messages, so that none is lost, but is negotiated as a
// stream.
const (
	AudioStream = iota
	TextStream
	VideoStream
	Streams
)

// Kind returns a stream's SDP media type.
func Kind(stream uint8) string { return [Streams]string{"audio", "text", "video"}[stream] }

// Codec is an RTP payload format.
type Codec struct {
	Stream, PayloadType uint8
	Encoding            string // as in an rtpmap: "opus/48000/2"
	Parameters          string // as in an fmtp
}

// The encodings that emsvc handles specially.
const (
	T140 = "t140/1000"
	H264 = "H264/90000"
)

// Text is real-time text.
var Text = Codec{Stream: TextStream, PayloadType: 98, Encoding: T140}

const maxCodecs = 16

// namePattern validates a format's name. The name is copied into SDP, so it may hold no other characters.
var namePattern = regexp.MustCompile(`^(audio|text|video)/([A-Za-z0-9.+_-]{1,32}/[1-9][0-9]{2,5}(?:/[1-8])?)(?:;([A-Za-z0-9=;,+/._ -]{1,200}))?$`)

// Codecs returns those of a message's formats that are well formed.
func Codecs(formats []connection.Format) (codecs []Codec) {
	for _, f := range formats {
		parts := namePattern.FindStringSubmatch(f.Name)
		if parts != nil && f.Stream < Streams && parts[1] == Kind(f.Stream) && f.PayloadType < 128 && len(codecs) < maxCodecs {
			codecs = append(codecs, Codec{f.Stream, f.PayloadType, parts[2], parts[3]})
		}
	}
	return codecs
}

// Describe is the inverse of [Codecs].
func Describe(codecs ...Codec) (formats []connection.Format) {
	for _, c := range codecs {
		name := strings.TrimSuffix(Kind(c.Stream)+"/"+c.Encoding+";"+c.Parameters, ";")
		formats = append(formats, connection.Format{Stream: c.Stream, PayloadType: c.PayloadType, Name: name})
	}
	return formats
}

// Is reports whether c has an encoding. A channel count of one may be left out on either side.
func (c Codec) Is(encoding string) bool {
	return strings.EqualFold(strings.TrimSuffix(c.Encoding, "/1"), strings.TrimSuffix(encoding, "/1"))
}

// Parameter returns the value of an fmtp parameter, or otherwise if it is missing.
func (c Codec) Parameter(name, otherwise string) string {
	for parameter := range strings.SplitSeq(c.Parameters, ";") {
		if key, value, _ := strings.Cut(strings.TrimSpace(parameter), "="); strings.EqualFold(key, name) {
			return cmp.Or(value, otherwise)
		}
	}
	return otherwise
}

// Same reports whether packets of c can be forwarded as packets of other, without conversion.
func (c Codec) Same(other Codec) bool {
	for _, framing := range []string{"packetization-mode", "octet-align"} { // RFC 6184 and RFC 4867
		if c.Parameter(framing, "0") != other.Parameter(framing, "0") {
			return false
		}
	}
	return c.Stream == other.Stream && c.Is(other.Encoding)
}

// Law returns c's companding law, and whether c is G.711.
func (c Codec) Law() (Law, bool) {
	for _, law := range []Law{MuLaw, ALaw} {
		if c.Same(law.Codec()) {
			return law, true
		}
	}
	return 0, false
}

// Find returns the first of some codecs that meets a condition.
func Find(codecs []Codec, is func(Codec) bool) (Codec, bool) {
	if at := slices.IndexFunc(codecs, is); at >= 0 {
		return codecs[at], true
	}
	return Codec{}, false
}

// First returns a stream's first codec.
func First(codecs []Codec, stream uint8) (Codec, bool) {
	return Find(codecs, func(c Codec) bool { return c.Stream == stream })
}
