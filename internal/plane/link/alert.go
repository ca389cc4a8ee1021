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

// CarriesAlerts reports whether a payload is a [Notice], an [Ask], a [Cookie] or a [Piece].
func CarriesAlerts(payload []byte) bool {
	return len(payload) > 0 && payload[0] >= typeNotice && payload[0] <= typePiece
}

// File identifies a manifest or an alert by its digest, so that it can be fetched from any neighbour and verified.
type File struct {
	Digest [sha256.Size]byte
	Size   uint32
}

// FileOf returns the identifier of some content.
func FileOf(content []byte) File { return File{sha256.Sum256(content), uint32(len(content))} }

// Notice advertises, on one port, the public alerts of one PONA.
type Notice struct {
	// Counter counts the changes among all the port's active alerts. It is 0, absent, while there is none.
	Counter  uint8
	Serving  bool   // the sender serves the terminals on this link
	Rate     uint16 // the most pieces per second that a receiver may request
	Site     sitekey.Key
	Origin   chain.MAC
	Serial   uint64
	Manifest File
	Clock    int64 // the sender's estimate of the time at that PONA, in Unix milliseconds
	// Held and Active are bitmaps of the alerts that the sender has, and that are in force. Bit n is the manifest's
	// entry n.
	Held, Active uint64
}

// Encode implements [Message].
func (n Notice) Encode() []byte { return put([]byte{typeNotice}, n) }

// Cookie proves that a requester receives frames at its source address. It is the reply to an [Ask] that has the wrong
// cookie, or that names no pieces.
type Cookie [8]byte

// Encode implements [Message].
func (c Cookie) Encode() []byte { return put([]byte{typeCookie}, c) }

// Ask requests pieces of a file. The replies carry the request's connection ID.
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
