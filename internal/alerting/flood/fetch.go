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
	// An ask is given up after this much silence, and after twice as much each time that it brings nothing.
	firstPatience, maxPatience = 50 * time.Millisecond, 1600 * time.Millisecond
	// failuresPerSource in a row move a transfer to the next source that has its file.
	failuresPerSource = 3
	fetchTick         = 10 * time.Millisecond
)

// wish is a file and who has it, best first.
type wish struct {
	file     link.File
	from     sources
	manifest bool
}

// transfer is a file on its way. It has one ask out at a time, so a slow link sets its own pace.
type transfer struct {
	wish
	id      chain.ConnectionID // which only those who see our frames can put on a piece
	content []byte
	have    []bool
	hashed  int // pieces; hashing as they come keeps every step short
	hash    hash.Hash

	peer     Peer // that was asked last
	asked    []uint16
	answered bool
	// barrier is the id of an empty ask, while pieces may still be on their way. Its answer
	// comes behind them, so waiting for that keeps a slow link from carrying anything twice.
	barrier  chain.ConnectionID
	due      time.Time
	failures int // in a row
	turn     int // among the sources
}

func (t *transfer) source() *source { return t.from[t.turn%len(t.from)] }

func (t *transfer) piece(index int) []byte { return pieceOf(t.content, index) }

func pieceOf(content []byte, index int) []byte {
	return content[min(index*link.PieceSize, len(content)):min((index+1)*link.PieceSize, len(content))]
}

func (t *transfer) patience() time.Duration {
	return min(firstPatience<<min(t.failures, 8), maxPatience)
}

// fetcher gets the files that are wished for.
type fetcher struct {
	rate      int
	random    *rand.Rand
	transfers []*transfer // manifests first, and then the smallest
	cookies   map[Peer]link.Cookie
	budget    bucket

	fetched, corrupt uint64 // pieces; files
}

// want replaces the wishes. A transfer that has no source for now keeps what it has.
func (f *fetcher) want(wishes []wish) {
	old := f.transfers
	f.transfers = nil
	peers := map[Peer]bool{}
	for _, w := range wishes {
		same := func(t *transfer) bool { return t.file == w.file && t.manifest == w.manifest }
		if at := slices.IndexFunc(f.transfers, same); at >= 0 {
			f.transfers[at].from = append(f.transfers[at].from, w.from...)
		} else if at := slices.IndexFunc(old, same); at >= 0 {
			old[at].wish = w
			f.transfers = append(f.transfers, old[at])
		} else if w.file.Size > 0 {
			f.transfers = append(f.transfers, &transfer{wish: w, id: chain.ConnectionID(f.random.Uint64())})
		}
		for _, s := range w.from {
			peers[s.peer] = true
		}
	}
	for _, t := range f.transfers {
		// Changing to a better source would waste what is on its way.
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

// ask returns the asks that are due and within the budget, one at a time for each peer.
func (f *fetcher) ask(now time.Time) (frames []Frame) {
	occupied := map[Peer]bool{}
	for _, t := range f.transfers {
		if t.asked != nil && !now.Before(t.due) {
			f.giveUp(now, t)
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
		if f.budget.has(now, f.rate, burstAt(f.rate)) < cost {
			break // or small asks would starve a large one
		}
		if s.budget.has(now, rate, burstAt(rate)) < cost {
			continue
		}
		f.budget.spend(now, f.rate, cost)
		s.budget.spend(now, rate, cost)
		t.peer, t.asked, t.answered, t.due, occupied[s.peer] = s.peer, pieces, false, now.Add(t.patience()), true
		frames = append(frames, Frame{s.peer, cmp.Or(t.barrier, t.id), link.Ask{Cookie: f.cookies[s.peer], File: t.file, Pieces: pieces}.Encode()})
	}
	return frames
}

// giveUp rests a transfer that got no answer, which gives others their turn and spreads a crowd out.
func (f *fetcher) giveUp(now time.Time, t *transfer) {
	t.barrier = cmp.Or(t.barrier, chain.ConnectionID(f.random.Uint64()))
	if t.asked = nil; !t.answered {
		t.due = now.Add(time.Duration(f.random.Int64N(int64(t.patience()))))
		if t.failures++; t.failures%failuresPerSource == 0 {
			t.turn++
		}
	}
}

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

// receive takes a cookie or a piece, and returns the transfer if that is now whole and right.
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
			f.cookies[from], t.asked, t.barrier, t.due = m, nil, 0, now
		}
	case link.Piece:
		if !t.take(now, m) {
			return nil
		}
		if f.fetched++; t.hashed < len(t.have) {
			return nil
		}
		if [sha256.Size]byte(t.hash.Sum(nil)) == t.file.Digest {
			f.transfers = slices.Delete(f.transfers, at, at+1)
			return t
		}
		f.corrupt++
		t.have, t.asked, t.due, t.turn = nil, nil, now.Add(maxPatience), t.turn+1
	}
	return nil
}

func (t *transfer) take(now time.Time, p link.Piece) bool {
	index := int(p.Index)
	if index >= len(t.have) || t.have[index] || len(p.Data) != len(t.piece(index)) {
		return false
	}
	copy(t.piece(index), p.Data)
	for t.have[index] = true; t.hashed < len(t.have) && t.have[t.hashed]; t.hashed++ {
		t.hash.Write(t.piece(t.hashed))
	}
	t.answered, t.failures, t.due = true, 0, now.Add(firstPatience)
	// A link keeps its order, so what has not come before the last is lost.
	if len(t.asked) > 0 && p.Index == t.asked[len(t.asked)-1] {
		t.asked, t.due = nil, now
	}
	return true
}
