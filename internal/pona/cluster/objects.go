package cluster

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"iter"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	// pieceSize is the size of the objects that a file is split into, each of them one envelope. The library sends
	// a whole object without waiting for the server, so this bounds the memory at both ends.
	pieceSize    = 2 << 20
	pieceTimeout = 15 * time.Second
)

// objects is one file's object store.
type objects struct {
	*Cluster
	stream jetstream.Stream
	bucket jetstream.ObjectStore
}

func (c *Cluster) openObjects(ctx context.Context, js jetstream.JetStream, file *sharedFile) (objects, error) {
	name := c.bucketName() + "-" + file.alias
	stream, err := c.openStream(ctx, js, jetstream.StreamConfig{Name: "OBJ_" + name, Subjects: []string{"$O." + name + ".C.>", "$O." + name + ".M.>"}})
	if err != nil {
		return objects{}, err
	}
	if time.Since(file.replicasChecked) > scanLocalEvery {
		file.replicasChecked = time.Now()
		c.addReplicas(ctx, js, stream.CachedInfo().Config)
	}
	bucket, err := js.ObjectStore(ctx, name)
	return objects{c, stream, bucket}, err
}

// pieces yields the name and size of each object.
func (m manifest) pieces() iter.Seq2[string, int64] {
	return func(yield func(string, int64) bool) {
		for offset := int64(0); offset < m.Size; offset += pieceSize {
			if !yield(m.piece(offset), min(pieceSize, m.Size-offset)) {
				return
			}
		}
	}
}

func (m manifest) piece(offset int64) string {
	return m.Upload + "-" + strconv.FormatInt(offset/pieceSize, 10)
}

// check returns [jetstream.ErrObjectNotFound] if an upload is gone. It looks for the first piece, which is purged first.
func (o objects) check(ctx context.Context, m manifest) error {
	_, err := o.bucket.GetInfo(ctx, m.piece(0))
	return err
}

func (o objects) upload(ctx context.Context, m manifest, source io.Reader) error {
	buffer := make([]byte, min(pieceSize, m.Size))
	for name, size := range m.pieces() {
		if _, err := io.ReadFull(source, buffer[:size]); err != nil {
			return localError{err}
		}
		ctx, cancel := context.WithTimeout(ctx, pieceTimeout)
		_, err := o.bucket.PutBytes(ctx, name, o.keys.seal(name, buffer[:size]))
		cancel()
		if err != nil {
			return err
		}
	}
	return nil
}

func (o objects) discard(ctx context.Context, m manifest) error {
	for name := range m.pieces() {
		if err := o.bucket.Delete(ctx, name); err != nil && !errors.Is(err, jetstream.ErrObjectNotFound) {
			return err
		}
	}
	return nil
}

func (o objects) download(ctx context.Context, m manifest, path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return localError{err}
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_TRUNC|os.O_WRONLY, 0o600)
	if err != nil {
		return localError{err}
	}
	defer file.Close()
	digest := sha256.New()
	for name := range m.pieces() {
		piece, err := o.piece(ctx, name)
		if err != nil {
			return err
		}
		if _, err := io.MultiWriter(file, digest).Write(piece); err != nil {
			return localError{err}
		}
	}
	if !bytes.Equal(digest.Sum(nil), m.Digest) {
		return localError{errors.New("the copy in NATS is not what was announced")}
	}
	// The copy gets the original's modification time, so that it is not mistaken for a later change.
	if err := errors.Join(os.Chtimes(path, time.Time{}, time.Unix(0, m.Version.Stamp)), file.Sync()); err != nil {
		return localError{err}
	}
	return nil
}

func (o objects) piece(ctx context.Context, name string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, pieceTimeout)
	defer cancel()
	object, err := o.bucket.Get(ctx, name)
	if err != nil {
		return nil, err
	}
	defer object.Close()
	defer context.AfterFunc(ctx, func() { _ = object.Close() })() // A read obeys the deadline, but not cancellation.
	envelope, err := io.ReadAll(io.LimitReader(object, 2*pieceSize))
	if err != nil {
		return nil, err
	}
	piece, err := o.keys.open(name, envelope)
	if err != nil {
		o.noteUnreadable()
		return nil, localError{err}
	}
	return piece, nil
}
