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
	// All unauthenticated senders on a port together get this many times the rate limit of one.
	unauthenticatedPerPort = 4
	// Senders share the buckets by a keyed hash of their address, so that forged addresses cannot fill a table.
	askerBuckets = 256
)

// server answers asks.
type server struct {
	secret          [32]byte
	started         time.Time
	unauthenticated [askerBuckets]bucket
	authenticated   [askerBuckets]bucket
}

func (s *server) cookie(now time.Time, to Peer) link.Cookie {
	mac := hmac.New(sha256.New, s.secret[:])
	b := binary.BigEndian.AppendUint64(to.Address[:], uint64(now.Sub(s.started)/cookieLife))
	mac.Write(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(b, uint32(to.Port)), to.VLAN))
	return link.Cookie(mac.Sum(nil))
}

// answer sends the pieces that an ask requests. Until the sender has returned a cookie, which proves its address,
// it gets only the cookie. That is no longer than the ask, so a forged ask amplifies nothing.
func (n *Node) answer(now time.Time, p *port, from Peer, id chain.ConnectionID, ask link.Ask) {
	content := n.store.content(ask.File)
	if content == nil {
		return
	}
	cookie := n.server.cookie(now, from)
	if !hmac.Equal(cookie[:], ask.Cookie[:]) || len(ask.Pieces) == 0 {
		n.frames = append(n.frames, Frame{from, id, cookie.Encode()})
		return
	}
	rate, authenticated := n.fetcher.rate, n.setting.Authenticated[from]
	burst := 2 * burstAt(rate) // The burst is doubled for asks that have bunched up in transit.
	own := &n.server.authenticated[cookie[0]]
	if !authenticated {
		own = &n.server.unauthenticated[cookie[0]]
	}
	for _, index := range ask.Pieces {
		data := pieceOf(content, int(index))
		if len(data) == 0 {
			return
		}
		if own.tokens(now, rate, burst) < 1 || !authenticated && p.unauthenticatedLimit.tokens(now, unauthenticatedPerPort*rate, unauthenticatedPerPort*burst) < 1 {
			n.counts.Excess++
			return
		}
		own.spend(now, rate, 1)
		if !authenticated {
			p.unauthenticatedLimit.spend(now, unauthenticatedPerPort*rate, 1)
		}
		n.counts.Sent++
		n.frames = append(n.frames, Frame{from, id, link.Piece{Index: index, Data: data}.Encode()})
	}
}
