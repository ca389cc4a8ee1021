package link

import (
	"crypto/sha256"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

const (
	typeNotice = iota + 10
	typeAsk
	typeCookie
	typePiece
)

const (
	// PieceSize is the size of every piece of a file but its last.
	PieceSize = 476
	// MaxAsked is how many pieces one [Ask] may name.
	MaxAsked = 32
)

// CarriesAlerts reports whether a payload is one of the messages of this file.
func CarriesAlerts(payload []byte) bool {
	return len(payload) > 0 && payload[0] >= typeNotice && payload[0] <= typePiece
}

// File names a manifest or an alert by its content, so that it may be fetched from anybody.
type File struct {
	Digest [sha256.Size]byte
	Size   uint32
}

// FileOf names some content.
func FileOf(content []byte) File { return File{sha256.Sum256(content), uint32(len(content))} }

// Notice is what a port says of one PONA's alerts.
type Notice struct {
	// Counter counts the changes among all the port's active alerts. It is 0, absent, while there is none.
	Counter  uint8
	Serving  bool   // terminals on this link are the sender's to serve
	Rate     uint16 // pieces a second that may be asked for
	Site     sitekey.Key
	Origin   chain.MAC
	Serial   uint64
	Manifest File
	Clock    int64 // the time at that PONA as the sender reckons it, in Unix milliseconds
	// Bit n stands for the manifest's entry n.
	Held, Active uint64
}

// Encode implements [Message].
func (n Notice) Encode() []byte { return put([]byte{typeNotice}, n) }

// Cookie shows that whoever asks can hear what is sent to its address. It answers an [Ask] without the right one, or for no pieces.
type Cookie [8]byte

// Encode implements [Message].
func (c Cookie) Encode() []byte { return put([]byte{typeCookie}, c) }

// Ask asks for pieces of a file, which come under the same connection id.
type Ask struct {
	Cookie Cookie
	File   File
	Pieces []uint16
}

// Encode implements [Message].
func (a Ask) Encode() []byte {
	return put(append(put(put([]byte{typeAsk}, a.Cookie), a.File), byte(len(a.Pieces))), a.Pieces)
}

func decodeAsk(b []byte) (Ask, error) {
	head, err := take[struct {
		Cookie Cookie
		File   File
		Count  uint8
	}](&b)
	if head.Count > MaxAsked {
		return Ask{}, ErrMalformed
	}
	a := Ask{head.Cookie, head.File, make([]uint16, head.Count)}
	for i := 0; i < len(a.Pieces) && err == nil; i++ {
		a.Pieces[i], err = take[uint16](&b)
	}
	return a, err
}

// Piece is a part of a file.
type Piece struct {
	Index uint16
	Data  []byte
}

// Encode implements [Message].
func (p Piece) Encode() []byte { return append(put([]byte{typePiece}, p.Index), p.Data...) }

func decodePiece(b []byte) (Piece, error) {
	index, err := take[uint16](&b)
	return Piece{index, b}, err
}
