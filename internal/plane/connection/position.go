package connection

import (
	"encoding/binary"

	"github.com/emsvc/emsvc/location"
)

const fieldPortPositions = 26

// MaxPortPositions fit in a message beside the longest text.
const MaxPortPositions = 400

// PortPosition is where the PONA's database puts one of a relay's ports.
type PortPosition struct {
	Number   uint16       `json:"number"`
	Position location.LCI `json:"position"`
}

func encodePositions(positions []PortPosition) []byte {
	b, _ := binary.Append(nil, binary.BigEndian, positions) // they are of fixed size
	return b
}

func decodePositions(b []byte) []PortPosition {
	count := len(b) / binary.Size(PortPosition{})
	if count == 0 {
		return nil
	}
	positions := make([]PortPosition, count)
	_, _ = binary.Decode(b, binary.BigEndian, positions) // there is enough
	return positions
}
