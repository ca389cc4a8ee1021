package connection

import (
	"encoding/binary"

	"github.com/emsvc/emsvc/location"
)

const fieldPortPositions = 26

// MaxPortPositions is the number of positions that fit in a message beside the longest text.
const MaxPortPositions = 400

// PortPosition is the position that the PONA's database has for one of a relay's ports.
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
