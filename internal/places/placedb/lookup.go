package placedb

import (
	"iter"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/places/placekey"
)

// Get returns the record of the first key that has one, or nil.
func (r *Reader) Get(keys ...placekey.Key) (found *Record, err error) {
	err = r.read(func(v view) (err error) {
		for i := 0; i < len(keys) && found == nil && err == nil; i++ {
			found, err = v.get(keys[i])
		}
		return err
	})
	return found, err
}

func (v view) get(key placekey.Key) (*Record, error) {
	id := []byte(key.ID)
	value := v.places.Get(id)
	if value == nil {
		return nil, nil
	}
	record, err := v.decode(id, value)
	if err != nil {
		return nil, err
	}
	return &record, nil
}

// BSSID returns the record of that radio, or else of the narrowest wildcard that covers it.
func (r *Reader) BSSID(mac chain.MAC) (*Record, error) {
	keys := make([]placekey.Key, len(r.bssids))
	for i, bits := range r.bssids {
		keys[i] = placekey.BSSID(mac, bits)
	}
	return r.Get(keys...)
}

// Subnet returns the record of the smallest subnet that contains an address.
func (r *Reader) Subnet(address netip.Addr) (*Record, error) {
	var used []int
	address = address.Unmap()
	if address.Is4() {
		used = r.subnets4
	} else if address.Is6() {
		used = r.subnets6
	}
	keys := make([]placekey.Key, len(used))
	for i, bits := range used {
		keys[i] = placekey.Subnet(netip.PrefixFrom(address, bits))
	}
	return r.Get(keys...)
}

// Records yields every place in the order of their keys, or an error and then no more.
func (r *Reader) Records() iter.Seq2[Record, error] {
	return walk(r, placesBucket, view.decode)
}

// Shared is a location, and the key of one of the places that have it.
type Shared struct {
	Location Packed
	Holder   placekey.Key
}

// Locations yields each distinct location once.
func (r *Reader) Locations() iter.Seq2[Shared, error] {
	return walk(r, locationsBucket, func(_ view, _, value []byte) (s Shared, err error) {
		s.Holder, s.Location, err = decodeLocation(value)
		return s, err
	})
}

// walk yields the decoded entries of a bucket. It reads them in batches and yields between transactions, so that a slow
// consumer does not delay Close.
func walk[T any](r *Reader, bucket []byte, decode func(v view, key, value []byte) (T, error)) iter.Seq2[T, error] {
	const batchSize, batchesResident = 512, 64
	return func(yield func(T, error) bool) {
		var batch []T
		for n, next, more := 1, []byte(nil), r.file != nil; more; n++ {
			batch = batch[:0]
			err := r.read(func(v view) error {
				cursor := v.places.Tx().Bucket(bucket).Cursor()
				key, value := cursor.Seek(next)
				for ; key != nil && len(batch) < batchSize; key, value = cursor.Next() {
					item, err := decode(v, key, value)
					if err != nil {
						return err
					}
					batch = append(batch, item)
				}
				next = append(next[:0], key...)
				more = key != nil
				if n%batchesResident == 0 {
					r.releasePages(v.places.Tx().Size())
				}
				return nil
			})
			for _, item := range batch {
				if !yield(item, nil) {
					return
				}
			}
			if err != nil {
				yield(*new(T), err)
				return
			}
		}
	}
}

// releasePages drops the mapped pages that a walk has touched from this process's resident memory. They stay in the
// kernel's page cache.
func (r *Reader) releasePages(size int64) {
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, r.file.Info().Data, uintptr(size), unix.MADV_DONTNEED) // A failure only costs memory.
}
