package chain

import (
	"errors"

	"github.com/gopacket/gopacket"
)

// LayerType is EmSvc's gopacket layer type. The Ethertype is shared with other
// experiments, so importing this package does not claim it. To do that:
//
//	layers.EthernetTypeMetadata[chain.Ethertype] = layers.EnumMetadata{
//		DecodeWith: chain.LayerType, Name: "EmSvc", LayerType: chain.LayerType,
//	}
var LayerType = gopacket.RegisterLayerType(Ethertype, gopacket.LayerTypeMetadata{
	Name:    "EmSvc",
	Decoder: gopacket.DecodeFunc(decodeLayer),
})

// Layer is a frame as a [gopacket.DecodingLayer] and [gopacket.SerializableLayer].
type Layer struct {
	Frame
	contents []byte
}

// LayerType returns [LayerType].
func (l *Layer) LayerType() gopacket.LayerType { return LayerType }

// CanDecode returns [LayerType].
func (l *Layer) CanDecode() gopacket.LayerClass { return LayerType }

// NextLayerType returns [gopacket.LayerTypePayload], because only the terminal and the PONA can decrypt the payload.
func (l *Layer) NextLayerType() gopacket.LayerType { return gopacket.LayerTypePayload }

// LayerContents returns the header and hops as they were decoded.
func (l *Layer) LayerContents() []byte { return l.contents }

// LayerPayload returns the payload, without padding.
func (l *Layer) LayerPayload() []byte { return l.Payload }

// DecodeFromBytes decodes a frame into l, as [Decode] does.
func (l *Layer) DecodeFromBytes(data []byte, feedback gopacket.DecodeFeedback) error {
	frame, err := Decode(data)
	if err != nil {
		if errors.Is(err, ErrTruncated) {
			feedback.SetTruncated()
		}
		return err
	}
	l.Frame, l.contents = frame, data[:HeaderSize+len(frame.Chain)]
	return nil
}

// SerializeTo prepends the header and the hops to b, which holds the payload.
func (l *Layer) SerializeTo(b gopacket.SerializeBuffer, _ gopacket.SerializeOptions) error {
	frame := l.Frame
	frame.Payload = b.Bytes()
	whole, err := frame.AppendBinary(nil)
	if err != nil {
		return err
	}
	front, err := b.PrependBytes(HeaderSize + len(frame.Chain))
	copy(front, whole)
	return err
}

func decodeLayer(data []byte, p gopacket.PacketBuilder) error {
	l := new(Layer)
	if err := l.DecodeFromBytes(data, p); err != nil {
		return err
	}
	p.AddLayer(l)
	return p.NextDecoder(l.NextLayerType())
}
