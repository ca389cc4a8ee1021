package codec

import (
	"bytes"
	"slices"
	"testing"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func unit(header, first byte, size int) []byte {
	return append([]byte{0, 0, 0, 1, header, first, 0xE0, 0x1F}, bytes.Repeat([]byte{0x55}, size)...)
}

var (
	parameters = slices.Concat(unit(0x67, 0x42, 5), unit(0x68, 0xCE, 1))
	keyPicture = slices.Concat(unit(0x65, 0x88, 3000), unit(0x65, 0x10, 900)) // of two slices
	picture    = unit(0x41, 0x9A, 50)
	film       = slices.Concat(parameters, keyPicture, picture, picture)
)

func carry(t *testing.T, lost int) (got []byte) {
	pictures, profile, err := Pictures(film)
	testenv.Check(t, err)
	if len(pictures) != 3 || profile != "42e01f" {
		t.Fatalf("%d pictures of profile %s", len(pictures), profile)
	}
	encoder, decoder, n := NewVideoEncoder(), new(VideoDecoder), 0
	for _, p := range pictures {
		packets := encoder.Encode(p, 0)
		for i, packet := range packets {
			if parsed, _ := Parse(packet); len(packet) > connection.MaxMedia || parsed.Marker != (i == len(packets)-1) {
				t.Errorf("packet %d has %d bytes, and the marker %v", i, len(packet), parsed.Marker)
			}
			n++
			if n != lost {
				got = append(got, decoder.Decode(packet)...)
			}
		}
	}
	return got
}

func TestVideoArrivesWholeOrWithoutTheDamagedSlice(t *testing.T) {
	if !bytes.Equal(carry(t, 0), film) {
		t.Error("the film has changed")
	}
	for lost := 3; lost <= 10; lost++ {
		if !bytes.Equal(carry(t, lost), slices.Concat(parameters, unit(0x65, 0x10, 900), picture, picture)) {
			t.Errorf("without packet %d, more or less than its slice is missing", lost)
		}
	}
}

func TestAFormatCannotAddToSDP(t *testing.T) {
	good := connection.Format{Stream: AudioStream, PayloadType: 111, Name: "audio/opus/48000/2;useinbandfec=1; stereo=0"}
	got := Describe(Codecs([]connection.Format{
		{Name: "audio/x/8000\r\na=evil"}, {Name: "audio/x/8000;a\nb"}, {Name: "audio/x/8000\n"}, {Name: "video/x/8000"},
		{Stream: 9, Name: "audio/x/8000"}, {PayloadType: 200, Name: "audio/x/8000"}, good,
	})...)
	if !slices.Equal(got, []connection.Format{good}) {
		t.Errorf("got %v", got)
	}
}

func FuzzVideo(f *testing.F) {
	f.Add(film[:100])
	f.Add([]byte("\x80\x60\x00\x01\x00\x00\x00\x00ssrc\x18\x00\x09\x67"))
	f.Fuzz(func(t *testing.T, b []byte) {
		pictures, _, _ := Pictures(b)
		if len(slices.Concat(pictures...)) > len(b) || len(new(VideoDecoder).Decode(b)) > 3*len(b) {
			t.Error("more came out than went in")
		}
	})
}
