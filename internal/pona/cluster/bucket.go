package cluster

import (
	"context"
	"errors"

	"github.com/nats-io/nats.go/jetstream"
)

var errWriteConflict = errors.New("another PONA wrote first")

// bucket is the site's JetStream key-value bucket. It is read with direct requests and not through a
// consumer, because a consumer is lost when its server fails, and is slow to report that.
type bucket struct {
	*Cluster
	js     jetstream.JetStream
	stream jetstream.Stream
}

// entry is the content of one key of the bucket. Revision 0 means that the key does not exist.
type entry struct {
	Record
	subject  string
	revision uint64
	readable bool
}

// covers reports whether the entry has version v or a later one, so that v need not be stored.
func (e entry) covers(v Version) bool { return e.readable && e.Version.Compare(v) >= 0 }

func (c *Cluster) bucketName() string { return "emsvc-" + c.site }

func (c *Cluster) keySubject(key string) string { return "$KV." + c.bucketName() + "." + key }

func (c *Cluster) recordSubject(r Record) string {
	return c.keySubject("record." + c.keys.name("record", string(r.Kind), r.Key))
}

func (c *Cluster) openBucket(ctx context.Context, js jetstream.JetStream) (bucket, error) {
	stream, err := c.openStream(ctx, js, jetstream.StreamConfig{
		Name: "KV_" + c.bucketName(), Subjects: []string{c.keySubject(">")}, MaxMsgsPerSubject: 1, DenyDelete: true,
	})
	return bucket{c, js, stream}, err
}

func (b bucket) get(ctx context.Context, subject string) (entry, error) {
	return b.decode(b.stream.GetLastMsgForSubject(ctx, subject))
}

// next returns the first record whose revision is greater than after.
func (b bucket) next(ctx context.Context, after uint64) (entry, error) {
	return b.decode(b.stream.GetMsg(ctx, after+1, jetstream.WithGetMsgSubject(b.keySubject("record.*"))))
}

func (b bucket) decode(message *jetstream.RawStreamMsg, err error) (entry, error) {
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return entry{}, nil
	} else if err != nil {
		return entry{}, err
	}
	e := entry{subject: message.Subject, revision: message.Sequence}
	plain, err := b.keys.open(message.Subject, message.Data)
	if err == nil {
		e.Record, err = decodeRecord(plain)
	}
	e.readable = err == nil
	if !e.readable {
		b.noteUnreadable()
	}
	return e, nil
}

// swap stores a record only if its key is still at the given revision. Otherwise it returns errWriteConflict.
func (b bucket) swap(ctx context.Context, subject string, revision uint64, r Record) (entry, error) {
	ack, err := b.js.Publish(ctx, subject, b.keys.seal(subject, r.encode()), jetstream.WithExpectLastSequencePerSubject(revision))
	if hasCode(err, jetstream.JSErrCodeStreamWrongLastSequence) || hasCode(err, codeWriteInFlight) {
		return entry{}, errWriteConflict
	} else if err != nil {
		return entry{}, err
	}
	return entry{Record: r, subject: subject, revision: ack.Sequence, readable: true}, nil
}

// purge removes an entry without leaving a delete marker. A later revision of the same key stays.
func (b bucket) purge(ctx context.Context, e entry) error {
	return b.stream.Purge(ctx, jetstream.WithPurgeSubject(e.subject), jetstream.WithPurgeSequence(e.revision+1))
}
