package flood

import (
	"cmp"
	"crypto/sha256"
	"hash"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
)

const (
	// An ask times out after firstAskTimeout of silence. The timeout doubles with each ask that gets no answer, up to maxAskTimeout.
	firstAskTimeout, maxAskTimeout = 50 * time.Millisecond, 1600 * time.Millisecond
	// After failuresPerSource failures in a row, a transfer moves to the next source that has its file.
	failuresPerSource = 3
	fetchTick         = 10 * time.Millisecond
)

// fetchRequest is a file to fetch, and the sources that have it, best first.
type fetchRequest struct {
	file     link.File
	from     sources
	manifest bool
}

// transfer is a file that is being fetched. It has one ask outstanding at a time, so a slow link sets its own pace.
type transfer struct {
	fetchRequest
	id      chain.ConnectionID // random, so that only a device that sees this node's frames can answer
	content []byte
	have    []bool
	hashed  int // the number of pieces hashed so far; hashing them as they arrive keeps each step short
	hash    hash.Hash

	peer     Peer // the peer that was asked last
	asked    []uint16
	answered bool
	// barrier is the ID of an empty ask, sent after a timeout while pieces may still be in transit. Its answer
	// arrives after those pieces, so waiting for it keeps a slow link from carrying a piece twice.
	barrier  chain.ConnectionID
	due      time.Time
	failures int // in a row
	turn     int // which source to ask, modulo their number
}

func (t *transfer) source() *source { return t.from[t.turn%len(t.from)] }

func (t *transfer) piece(index int) []byte { return pieceOf(t.content, index) }

func pieceOf(content []byte, index int) []byte {
	return content[min(index*link.PieceSize, len(content)):min((index+1)*link.PieceSize, len(content))]
}

func (t *transfer) timeout() time.Duration {
	return min(firstAskTimeout<<min(t.failures, 8), maxAskTimeout)
}

// fetcher fetches files piece by piece, within the rate limits.
type fetcher struct {
	rate int
	// random makes the IDs of transfers, and the jitter of retries.
	random    *rand.Rand
	transfers []*transfer // manifests first, and then by size, smallest first
	cookies   map[Peer]link.Cookie
	limit     bucket

	fetched, corrupt uint64 // the pieces fetched, and the files whose digest was wrong
}

// setRequests replaces the set of files to fetch. A transfer that has no source for the moment keeps the pieces that it has.
func (f *fetcher) setRequests(requests []fetchRequest) {
	old := f.transfers
	f.transfers = nil
	peers := map[Peer]bool{}
	for _, r := range requests {
		same := func(t *transfer) bool { return t.file == r.file && t.manifest == r.manifest }
		if at := slices.IndexFunc(f.transfers, same); at >= 0 {
			f.transfers[at].from = append(f.transfers[at].from, r.from...)
		} else if at := slices.IndexFunc(old, same); at >= 0 {
			old[at].fetchRequest = r
			f.transfers = append(f.transfers, old[at])
		} else if r.file.Size > 0 {
			f.transfers = append(f.transfers, &transfer{fetchRequest: r, id: chain.ConnectionID(f.random.Uint64())})
		}
		for _, s := range r.from {
			peers[s.peer] = true
		}
	}
	for _, t := range f.transfers {
		// Changing to a better source would waste the pieces that are in transit.
		if at := slices.IndexFunc(t.from, func(s *source) bool { return s.peer == t.peer }); at >= 0 && t.asked != nil {
			t.turn = at
		}
	}
	weight := func(t *transfer) uint32 {
		if t.manifest {
			return 0
		}
		return t.file.Size
	}
	slices.SortStableFunc(f.transfers, func(a, b *transfer) int { return cmp.Compare(weight(a), weight(b)) })
	if len(f.cookies) > maxSources {
		maps.DeleteFunc(f.cookies, func(p Peer, _ link.Cookie) bool { return !peers[p] })
	}
}

func (f *fetcher) busy() bool {
	return slices.ContainsFunc(f.transfers, func(t *transfer) bool { return len(t.from) > 0 })
}

// ask returns the asks that are due and within the rate limits. Each peer has at most one outstanding.
func (f *fetcher) ask(now time.Time) (frames []Frame) {
	occupied := map[Peer]bool{}
	for _, t := range f.transfers {
		if t.asked != nil && !now.Before(t.due) {
			f.timeOut(now, t)
		}
		if t.asked != nil {
			occupied[t.peer] = true
		}
	}
	for _, t := range f.transfers {
		if len(t.from) == 0 || t.asked != nil || now.Before(t.due) || occupied[t.source().peer] {
			continue
		}
		s := t.source()
		rate := max(min(f.rate, int(s.Rate)), 1)
		pieces := t.missing(min(link.MaxAsked, burstAt(rate)))
		if t.peer != s.peer {
			t.barrier = 0
		} else if t.barrier != 0 {
			pieces = []uint16{}
		}
		cost := max(len(pieces), askCost)
		if f.limit.tokens(now, f.rate, burstAt(f.rate)) < cost {
			break // Otherwise small asks would starve a large one.
		}
		if s.limit.tokens(now, rate, burstAt(rate)) < cost {
			continue
		}
		f.limit.spend(now, f.rate, cost)
		s.limit.spend(now, rate, cost)
		t.peer, t.asked, t.answered = s.peer, pieces, false
		t.due = now.Add(t.timeout())
		occupied[s.peer] = true
		frames = append(frames, Frame{s.peer, cmp.Or(t.barrier, t.id), link.Ask{Cookie: f.cookies[s.peer], File: t.file, Pieces: pieces}.Encode()})
	}
	return frames
}

// timeOut abandons a transfer's ask. If nothing arrived, the transfer waits for a random time,
// which lets other transfers run and spreads out the retries of many terminals.
func (f *fetcher) timeOut(now time.Time, t *transfer) {
	t.barrier = cmp.Or(t.barrier, chain.ConnectionID(f.random.Uint64()))
	t.asked = nil
	if !t.answered {
		t.due = now.Add(time.Duration(f.random.Int64N(int64(t.timeout()))))
		t.failures++
		if t.failures%failuresPerSource == 0 {
			t.turn++
		}
	}
}

// missing returns the indexes of the first pieces that have not arrived. It allocates the transfer's buffers on first use.
func (t *transfer) missing(most int) (pieces []uint16) {
	if t.have == nil {
		t.content, t.have = make([]byte, t.file.Size), make([]bool, (t.file.Size+link.PieceSize-1)/link.PieceSize)
		t.hashed, t.hash = 0, sha256.New()
	}
	for i := t.hashed; i < len(t.have) && len(pieces) < most; i++ {
		if !t.have[i] {
			pieces = append(pieces, uint16(i))
		}
	}
	return pieces
}

// receive processes a cookie or a piece. It returns the transfer if that is now complete and its digest is right.
func (f *fetcher) receive(now time.Time, from Peer, id chain.ConnectionID, message link.Message) *transfer {
	at := slices.IndexFunc(f.transfers, func(t *transfer) bool {
		return (t.id == id || t.barrier == id && id != 0) && t.have != nil && t.peer == from
	})
	if at < 0 {
		return nil
	}
	t := f.transfers[at]
	switch m := message.(type) {
	case link.Cookie:
		if f.cookies[from] != m || id == t.barrier {
			f.cookies[from] = m
			t.asked, t.barrier, t.due = nil, 0, now
		}
	case link.Piece:
		if !t.addPiece(now, m) {
			return nil
		}
		f.fetched++
		if t.hashed < len(t.have) {
			return nil
		}
		if [sha256.Size]byte(t.hash.Sum(nil)) == t.file.Digest {
			f.transfers = slices.Delete(f.transfers, at, at+1)
			return t
		}
		f.corrupt++
		t.have, t.asked = nil, nil
		t.due = now.Add(maxAskTimeout)
		t.turn++
	}
	return nil
}

// addPiece stores a piece, and reports whether it was new and valid.
func (t *transfer) addPiece(now time.Time, p link.Piece) bool {
	index := int(p.Index)
	if index >= len(t.have) || t.have[index] || len(p.Data) != len(t.piece(index)) {
		return false
	}
	copy(t.piece(index), p.Data)
	t.have[index] = true
	for t.hashed < len(t.have) && t.have[t.hashed] {
		t.hash.Write(t.piece(t.hashed))
		t.hashed++
	}
	t.answered, t.failures, t.due = true, 0, now.Add(firstAskTimeout)
	// A link delivers in order, so any piece that has not arrived before the last one is lost.
	if len(t.asked) > 0 && p.Index == t.asked[len(t.asked)-1] {
		t.asked, t.due = nil, now
	}
	return true
}
