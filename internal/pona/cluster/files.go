package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/emsvc/emsvc/internal/util/nowait"
)

const (
	scanEvery = time.Second
	// retryAfter is the wait before a file that could not be installed is downloaded again.
	retryAfter = time.Minute
)

// files keeps each shared file in sync with its latest version. Each file has its own JetStream
// object store, and a manifest in the key-value bucket names the latest version.
type files struct {
	*Cluster
	wake nowait.Signal
	all  []*sharedFile
}

type sharedFile struct {
	*localFile
	alias           string // the file's disguised name in NATS
	replicasChecked time.Time
	// failed is the last download that could not be installed.
	failed struct {
		manifest, local Version
		at              time.Time
	}
}

// manifest names the latest version of a file, and the objects that hold it.
type manifest struct {
	fileVersion
	Upload string `json:"upload"` // the prefix of the objects' names
}

// localError is a failure that connecting to another server would not fix.
type localError struct{ error }

func newFiles(c *Cluster) *files {
	f := &files{Cluster: c, wake: nowait.NewSignal()}
	for _, file := range c.options.Files {
		f.all = append(f.all, &sharedFile{localFile: newLocalFile(file), alias: c.keys.name("file", file.Name)[:16]})
	}
	return f
}

func (f *files) serve(ctx context.Context, conn *connection) error {
	js, ctx, err := conn.jetStream(ctx)
	if err != nil {
		return err
	}
	for f.store.state.Load() == nil { // The connection for records creates the bucket.
		if !sleep(ctx, f.wake, watchEvery) {
			return ctx.Err()
		}
	}
	b, err := f.openBucket(ctx, js)
	if err != nil {
		return err
	}
	for {
		for _, file := range f.all {
			err := f.syncFile(ctx, b, file)
			if _, local := errors.AsType[localError](err); local {
				f.problems.raise(filePart(file.Name), err)
			} else if err != nil {
				return fmt.Errorf("%s: %w", file.Name, err)
			}
		}
		f.problems.clear(filesPart)
		if !sleep(ctx, f.wake, scanEvery) {
			return ctx.Err()
		}
	}
}

// syncFile uploads the local file if it is newer than the published version, and downloads that version if it is older.
func (f *files) syncFile(ctx context.Context, b bucket, file *sharedFile) error {
	if err := file.scan(f.options.Node); err != nil {
		return localError{err}
	}
	subject := f.keySubject("file." + file.alias)
	current, err := b.get(ctx, subject)
	if err != nil {
		return err
	}
	var latest manifest
	published := current.readable && json.Unmarshal(current.Value, &latest) == nil
	if file.seen == nil && !published {
		return nil
	}
	objects, err := f.openObjects(ctx, b.js, file)
	if err != nil {
		return err
	}
	switch order := file.current.Version.Compare(latest.Version); {
	case file.seen != nil && (!published || order > 0):
		err = f.publish(ctx, b, objects, file, subject, current.revision)
	case file.seen == nil || !file.current.sameContent(latest.fileVersion):
		if last := file.failed; last.manifest == latest.Version && last.local == file.current.Version && time.Since(last.at) < retryAfter {
			return nil
		}
		err = f.fetch(ctx, objects, file, latest)
	case order < 0:
		file.adopt(latest.fileVersion)
	default:
		err = objects.check(ctx, latest)
		if errors.Is(err, jetstream.ErrObjectNotFound) {
			err = f.publish(ctx, b, objects, file, subject, current.revision)
		}
	}
	if err == nil {
		f.problems.clear(filePart(file.Name))
	}
	return err
}

func (f *files) publish(ctx context.Context, b bucket, objects objects, file *sharedFile, subject string, revision uint64) error {
	source, err := os.Open(file.Path)
	if err != nil {
		return localError{err}
	}
	defer source.Close()
	if info, err := source.Stat(); err != nil || !file.unchanged(info) {
		f.wake.Raise()
		return err
	}
	// Each attempt uses the same name, so that failed uploads do not accumulate.
	m := manifest{file.current, f.keys.name("upload", file.Name, string(file.current.Digest), f.options.Node.String())}
	before := objects.stream.CachedInfo().State.LastSeq
	if err := objects.upload(ctx, m, source); err != nil {
		return err
	}
	value, err := json.Marshal(m)
	if err != nil {
		return err
	}
	_, err = b.swap(ctx, subject, revision, Record{Version: m.Version, Value: value})
	if errors.Is(err, errWriteConflict) {
		f.wake.Raise()
		return objects.discard(ctx, m)
	} else if err != nil {
		return err
	}
	f.options.Log.Info("shared a file with the other PONAs", "file", file.Name, "bytes", m.Size)
	if before == 0 {
		return nil
	}
	// Any upload that began before this one will fail its swap, so all older objects can be deleted.
	return objects.stream.Purge(ctx, jetstream.WithPurgeSequence(before+1))
}

func (f *files) fetch(ctx context.Context, objects objects, file *sharedFile, m manifest) error {
	downloaded := file.Path + ".download" // The name is fixed, so that files left by crashes do not accumulate.
	defer os.Remove(downloaded)
	had := file.current.Version
	err := objects.download(ctx, m, downloaded)
	if err == nil {
		err = file.scan(f.options.Node)
		if err == nil && file.current.Version != had {
			f.wake.Raise() // The local file has changed during the download.
			return nil
		} else if err == nil {
			err = file.Install(downloaded)
		}
		if err != nil {
			err = localError{err}
		}
	}
	if _, local := errors.AsType[localError](err); local {
		file.failed.manifest, file.failed.local, file.failed.at = m.Version, had, time.Now()
	}
	if err != nil {
		return err
	}
	file.adopt(m.fileVersion)
	f.options.Log.Info("installed a file from another PONA", "file", file.Name, "bytes", m.Size, "from", m.Version.Node)
	return nil
}
