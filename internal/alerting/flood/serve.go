package flood

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
)

const (
	cookieLife = time.Minute
	// The strangers on a port together get this many times what one of them may have.
	strangersPerPort = 4
	// Askers share buckets by a keyed hash, so that there is no table to fill.
	askerBuckets = 256
)

// server answers asks.
type server struct {
	secret     [32]byte
	started    time.Time
	strangers  [askerBuckets]bucket
	neighbours [askerBuckets]bucket
}

func (s *server) cookie(now time.Time, to Peer) link.Cookie {
	mac := hmac.New(sha256.New, s.secret[:])
	b := binary.BigEndian.AppendUint64(to.Address[:], uint64(now.Sub(s.started)/cookieLife))
	mac.Write(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(b, uint32(to.Port)), to.VLAN))
	return link.Cookie(mac.Sum(nil))
}

// answer sends an address nothing longer than the ask, until it has shown that the ask was its own.
func (n *Node) answer(now time.Time, p *port, from Peer, id chain.ConnectionID, ask link.Ask) {
	content := n.shelf.content(ask.File)
	if content == nil {
		return
	}
	cookie := n.server.cookie(now, from)
	if !hmac.Equal(cookie[:], ask.Cookie[:]) || len(ask.Pieces) == 0 {
		n.frames = append(n.frames, Frame{from, id, cookie.Encode()})
		return
	}
	rate, authenticated := n.fetcher.rate, n.setting.Authenticated[from]
	burst, own := 2*burstAt(rate), &n.server.neighbours[cookie[0]] // twice, for asks that were bunched on the way
	if !authenticated {
		own = &n.server.strangers[cookie[0]]
	}
	for _, index := range ask.Pieces {
		data := pieceOf(content, int(index))
		if len(data) == 0 {
			return
		}
		if own.has(now, rate, burst) < 1 || !authenticated && p.strangers.has(now, strangersPerPort*rate, strangersPerPort*burst) < 1 {
			n.counts.Excess++
			return
		}
		if own.spend(now, rate, 1); !authenticated {
			p.strangers.spend(now, strangersPerPort*rate, 1)
		}
		n.counts.Sent++
		n.frames = append(n.frames, Frame{from, id, link.Piece{Index: index, Data: data}.Encode()})
	}
}
