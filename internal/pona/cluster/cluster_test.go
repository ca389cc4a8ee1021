package cluster

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestAlone(t *testing.T) {
	c, err := Join(Config{}, Options{})
	testenv.Check(t, err)
	c.Put(Record{})
	c.Send(chain.MAC{2}, "", nil)
	c.Broadcast("", nil)
	_, err = c.Ask(t.Context(), chain.MAC{2}, "", nil)
	if c != nil || !errors.Is(err, errUnreachable) || c.Alive(chain.MAC{2}) || !c.Whole() || c.Status() != nil || c.Alarms() != nil || c.Close() != nil {
		t.Error("a nil cluster is not a PONA alone")
	}
}

func TestMessages(t *testing.T) {
	t.Parallel()
	servers := oneServer(t)
	a, b, c := newPONA(t, 1, servers).join(), newPONA(t, 2, servers).join(), newPONA(t, 3, servers).join()
	meet(a, b, c)
	reply, err := c.Ask(t.Context(), a.node, "question", []byte("hello"))
	if string(reply) != "02:00:00:00:00:03 said hello" {
		t.Errorf("%q, %v", reply, err)
	}
	var want []string
	for i := range 2000 {
		if text := strconv.Itoa(i); i%10 == 0 {
			a.Broadcast("all", []byte(text))
			want = append(want, "all "+text)
		} else {
			a.Send(b.node, "one", []byte(text))
			want = append(want, "one "+text)
		}
	}
	// Close has only half a second to send what is queued, which on a loaded machine is too short for 2,000 frames.
	b.await("the first messages have come", func() bool { return len(b.heard()) == len(want) })
	a.Send(b.node, "one", []byte("last"))
	want = append(want, "one last")
	a.leave()
	b.await("a has said goodbye", func() bool { return b.Status().Members[0].Left })
	if b.Alive(a.node) || b.Whole() || b.reaches(a) || len(b.Alarms()) > 0 {
		t.Errorf("after a goodbye: %+v %q", b.Status(), b.Alarms())
	}
	b.await("all has come, in order", func() bool { return slices.Equal(b.heard(), want) })
	c.await("only the broadcasts have come", func() bool { return len(c.heard()) == 200 })
	if len(a.heard()) != 1 {
		t.Error("a heard itself")
	}
	meet(a.join(), b, c)
	newPONA(t, 1, servers).join().awaitAlarm("another PONA has this one's address")
}

func TestRecords(t *testing.T) {
	t.Parallel()
	servers := oneServer(t)
	a, js := newPONA(t, 1, servers).join(), inspect(t, servers[0])
	brief := a.record("brief", 1, "soon gone")
	brief.Expires = time.Now().Add(time.Second)
	a.put(brief)
	a.put(a.record("kept", 5, "high"))
	a.Put(a.record("huge", 1, strings.Repeat("x", 2<<20)))
	a.awaitStored()
	a.awaitAlarm("max_payload")
	a.Put(a.record("kept", 4, "low"))
	a.awaitStored()
	a.await("the expired record has left no trace", func() bool { return streamState(t, js, "KV_"+a.bucketName()).Msgs == 1 })
	a.leave()

	b := newPONA(t, 1, servers).join() // the same PONA, with a new disk
	b.awaitValue("kept", "high")
	if len(b.all()) != 1 {
		t.Error(b.all())
	}

	testenv.Check(t, js.DeleteKeyValue(t.Context(), b.bucketName()))
	newPONA(t, 2, servers).join().awaitValue("kept", "high")
}

func TestPurgeSparesALaterWrite(t *testing.T) {
	t.Parallel()
	servers := oneServer(t)
	a := newPONA(t, 1, servers).join()
	a.awaitStored()
	b, err := a.openBucket(t.Context(), inspect(t, servers[0]))
	testenv.Check(t, err)
	subject := a.recordSubject(a.record("key", 1, ""))
	old, err := b.swap(t.Context(), subject, 0, a.record("key", 1, "old"))
	testenv.Check(t, err)
	if _, err := b.swap(t.Context(), subject, 0, a.record("key", 2, "blind")); !errors.Is(err, errWriteConflict) {
		t.Error(err)
	}
	_, err = b.swap(t.Context(), subject, old.revision, a.record("key", 2, "new"))
	testenv.Check(t, errors.Join(err, b.purge(t.Context(), old)))
	if e, err := b.get(t.Context(), subject); string(e.Value) != "new" {
		t.Error(e, err)
	}
}

func TestWhatNATSSees(t *testing.T) {
	t.Parallel()
	const personal = "caller-in-room-214"
	servers := oneServer(t)
	js := inspect(t, servers[0])
	traffic := make(chan *nats.Msg, 1<<16)
	tap, err := js.Conn().ChanSubscribe(">", traffic)
	testenv.Check(t, errors.Join(err, js.Conn().Flush()))
	a, b, otherSite := newPONA(t, 1, servers).withFile(), newPONA(t, 2, servers).withFile().join(), newPONA(t, 3, servers).withFile()
	otherSite.secret = sitekey.Key{2}
	otherSite.join()
	writeFile(t, a.path, personal)
	meet(a.join(), b)
	a.put(Record{Kind: personal, Key: personal, Value: []byte(personal)})
	a.Broadcast(personal, []byte(personal))
	a.awaitStored()
	b.awaitFile(personal)
	otherSite.awaitStored()
	if s := otherSite.Status(); len(s.Members)+len(otherSite.all())+len(otherSite.heard())+len(otherSite.Alarms()) > 0 || s.Unreadable > 0 {
		t.Errorf("another site saw something: %+v", s)
	}

	testenv.Check(t, tap.Unsubscribe())
	for range len(traffic) {
		if m := <-traffic; strings.Contains(m.Subject+string(m.Data), personal) {
			t.Errorf("plain text on %s", m.Subject)
		}
	}
	stored := 0
	servers[0].signal(os.Interrupt)
	testenv.Check(t, servers[0].cmd.Wait())
	servers[0].cmd = nil
	testenv.Check(t, filepath.WalkDir(servers[0].store(), func(path string, _ fs.DirEntry, err error) error {
		content, _ := os.ReadFile(path)
		stored += bytes.Count(content, []byte(".record."))
		if bytes.Contains(content, []byte(personal)) || bytes.Contains(content, a.node[:]) {
			t.Errorf("plain text in %s", path)
		}
		return err
	}))
	if stored == 0 {
		t.Error("the record was not on disk to be found")
	}
}

func TestDamagedInput(t *testing.T) {
	t.Parallel()
	servers := oneServer(t)
	a, js := newPONA(t, 1, servers).join(), inspect(t, servers[0])
	r := a.record("key", 1, "value")
	a.put(r)
	a.awaitStored()
	meet(a)
	testenv.Check(t, js.Conn().Publish(a.link.everyone, []byte("noise")))
	_, err := js.Publish(t.Context(), a.recordSubject(r), []byte("noise"))
	testenv.Check(t, err)
	a.awaitAlarm("could not be decrypted")
	a.await("both are counted", func() bool { return a.Status().Unreadable == 2 })
	newPONA(t, 2, servers).join().awaitValue("key", "value")
}

func BenchmarkFrame(b *testing.B) {
	k, f := newKeys(sitekey.NewSecret(sitekey.Key{1})), frame{kind: messageFrame, topic: "media", payload: make([]byte, 200)}
	for b.Loop() {
		plain, _ := k.open("subject", k.seal("subject", f.append(nil)))
		_, _ = decodeFrame(plain)
	}
}
