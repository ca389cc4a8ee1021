package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	scanEvery = time.Second
	// retryAfter keeps a file that cannot be installed from being fetched without end.
	retryAfter = time.Minute
)

// files keeps each file level with the latest edition. That is in an object store
// of the file's own, and named by a manifest in the key-value bucket.
type files struct {
	*Cluster
	wake bell
	all  []*sharedFile
}

type sharedFile struct {
	*localFile
	word   string // names it in NATS
	grown  time.Time
	failed struct {
		manifest, local Version
		at              time.Time
	}
}

type manifest struct {
	edition
	Upload string `json:"upload"` // the start of its objects' names
}

// localError is a failure that another server would not mend.
type localError struct{ error }

func newFiles(c *Cluster) *files {
	f := &files{Cluster: c, wake: newBell()}
	for _, file := range c.options.Files {
		f.all = append(f.all, &sharedFile{localFile: newLocalFile(file), word: c.keys.name("file", file.Name)[:16]})
	}
	return f
}

func (f *files) serve(ctx context.Context, conn *connection) error {
	js, ctx, err := conn.jetStream(ctx)
	if err != nil {
		return err
	}
	for f.store.state.Load() == nil { // it makes the bucket
		if !f.wake.wait(ctx, watchEvery) {
			return ctx.Err()
		}
	}
	b, err := f.openBucket(ctx, js)
	if err != nil {
		return err
	}
	for more := true; more; more = f.wake.wait(ctx, scanEvery) {
		for _, file := range f.all {
			err := f.level(ctx, b, file)
			if _, local := errors.AsType[localError](err); local {
				f.troubles.raise(filePart(file.Name), err)
			} else if err != nil {
				return fmt.Errorf("%s: %w", file.Name, err)
			}
		}
		f.troubles.clear(filesPart)
	}
	return ctx.Err()
}

func (f *files) level(ctx context.Context, b bucket, file *sharedFile) error {
	if err := file.scan(f.options.Node); err != nil {
		return localError{err}
	}
	subject := f.keySubject("file." + file.word)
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
	switch order := file.edition.Version.Compare(latest.Version); {
	case file.seen != nil && (!published || order > 0):
		err = f.publish(ctx, b, objects, file, subject, current.revision)
	case file.seen == nil || !file.edition.sameContent(latest.edition):
		if last := file.failed; last.manifest == latest.Version && last.local == file.edition.Version && time.Since(last.at) < retryAfter {
			return nil
		}
		err = f.fetch(ctx, objects, file, latest)
	case order < 0:
		file.adopt(latest.edition)
	default:
		if err = objects.check(ctx, latest); errors.Is(err, jetstream.ErrObjectNotFound) {
			err = f.publish(ctx, b, objects, file, subject, current.revision)
		}
	}
	if err == nil {
		f.troubles.clear(filePart(file.Name))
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
		f.wake.ring()
		return err
	}
	// The same name at each attempt, so that failed ones do not pile up.
	m := manifest{file.edition, f.keys.name("upload", file.Name, string(file.edition.Digest), f.options.Node.String())}
	before := objects.stream.CachedInfo().State.LastSeq
	if err := objects.upload(ctx, m, source); err != nil {
		return err
	}
	value, err := json.Marshal(m)
	if err != nil {
		return err
	}
	if _, err = b.swap(ctx, subject, revision, Record{Version: m.Version, Value: value}); errors.Is(err, errOvertaken) {
		f.wake.ring()
		return objects.discard(ctx, m)
	} else if err != nil {
		return err
	}
	f.options.Log.Info("shared a file with the other PONAs", "file", file.Name, "bytes", m.Size)
	if before == 0 {
		return nil
	}
	// An upload that began earlier has lost its swap, so all that is older than ours is waste.
	return objects.stream.Purge(ctx, jetstream.WithPurgeSequence(before+1))
}

func (f *files) fetch(ctx context.Context, objects objects, file *sharedFile, m manifest) error {
	downloaded := file.Path + ".download" // one name, so that what a crash leaves does not pile up
	defer os.Remove(downloaded)
	had := file.edition.Version
	err := objects.download(ctx, m, downloaded)
	if err == nil {
		if err = file.scan(f.options.Node); err == nil && file.edition.Version != had {
			f.wake.ring() // it was changed here meanwhile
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
	file.adopt(m.edition)
	f.options.Log.Info("installed a file from another PONA", "file", file.Name, "bytes", m.Size, "from", m.Version.Node)
	return nil
}
