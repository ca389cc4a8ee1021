package cluster

import (
	"context"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// pona is a fake PONA: a store of records, a shared file, and a list of the messages that it has received.
type pona struct {
	*Cluster
	t      *testing.T
	node   chain.MAC
	secret sitekey.Key
	setup  Config
	path   string // of its file, if it shares one
	refuse error  // the error that Install returns
	// adjust, if set, changes the options before the PONA joins.
	adjust func(*Options)

	mu       sync.Mutex
	records  map[string]Record
	received []string
}

func newPONA(t *testing.T, number byte, servers []*server) *pona {
	p := &pona{t: t, node: chain.MAC{2, 0, 0, 0, 0, number}, secret: sitekey.Key{1}, records: map[string]Record{}}
	p.setup = Config{User: "pona", PasswordFile: writeFile(t, filepath.Join(t.TempDir(), "password"), "s3cret\n")}
	for _, s := range servers {
		p.setup.Servers = append(p.setup.Servers, s.client)
	}
	return p
}

func (p *pona) withFile() *pona {
	p.path = filepath.Join(p.t.TempDir(), "places.db")
	return p
}

func (p *pona) join() *pona {
	o := Options{
		Node: p.node, Secret: sitekey.NewSecret(p.secret), Log: slog.New(slog.NewTextHandler(p.t.Output(), nil)).With("node", p.node),
		Local: func(yield func(Record) bool) { maps.Values(p.all())(yield) }, Merge: p.merge, Receive: p.receive,
	}
	if refuse := p.refuse; p.path != "" {
		o.Files = []File{{Name: "places", Path: p.path, Install: func(downloaded string) error {
			if refuse != nil {
				return refuse
			}
			return os.Rename(downloaded, p.path)
		}}}
	}
	if p.adjust != nil {
		p.adjust(&o)
	}
	c, err := Join(p.setup, o)
	testenv.Check(p.t, err)
	p.t.Cleanup(func() { testenv.Check(p.t, c.Close()) })
	p.Cluster = c
	return p
}

func (p *pona) leave() { testenv.Check(p.t, p.Close()) }

func (p *pona) merge(r Record) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if old, has := p.records[r.Key]; !has || r.Version.Compare(old.Version) > 0 {
		p.records[r.Key] = r
	}
}

func (p *pona) receive(from chain.MAC, topic Topic, payload []byte) []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.received = append(p.received, string(topic)+" "+string(payload))
	return []byte(from.String() + " said " + string(payload))
}

func (p *pona) all() map[string]Record {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.records)
}

func (p *pona) heard() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.received)
}

func (p *pona) record(key string, stamp int64, value string) Record {
	return Record{Kind: "binding", Key: key, Version: Version{Stamp: stamp, Node: p.node}, Value: []byte(value)}
}

func (p *pona) put(r Record) {
	p.merge(r)
	p.Put(r)
}

func (p *pona) await(what string, holds func() bool) {
	p.t.Helper()
	done := false
	defer func() {
		if !done {
			p.t.Logf("%s: %+v %q", p.node, p.Status(), p.Alarms())
		}
	}()
	testenv.Eventually(p.t, what, holds)
	done = true
}

func (p *pona) awaitValue(key, value string) {
	p.t.Helper()
	p.await(key+" is "+value, func() bool { return string(p.all()[key].Value) == value })
}

func (p *pona) awaitStored() {
	p.t.Helper()
	p.await("all is stored", func() bool { s := p.Status(); return s.JetStream == Ready && s.Waiting == 0 })
}

func (p *pona) awaitAlarm(text string) {
	p.t.Helper()
	p.await("the alarm "+text, func() bool {
		return strings.Contains(strings.ToLower(strings.Join(p.Alarms(), "\n")), strings.ToLower(text))
	})
}

func (p *pona) awaitFile(content string) {
	p.t.Helper()
	p.await("the file has come", func() bool {
		if info, err := os.Stat(p.path); err != nil || info.Size() != int64(len(content)) {
			return false
		}
		found, _ := os.ReadFile(p.path)
		return string(found) == content
	})
}

func (p *pona) reaches(other *pona) bool {
	ctx, cancel := context.WithTimeout(p.t.Context(), 100*time.Millisecond)
	defer cancel()
	_, err := p.Ask(ctx, other.node, "ping", nil)
	return err == nil
}

func meet(all ...*pona) {
	for _, p := range all {
		p.t.Helper()
		p.await("the PONAs have met", func() bool {
			return p.Whole() && !slices.ContainsFunc(all, func(other *pona) bool { return !p.Alive(other.node) })
		})
	}
}

// inspect connects as the operator of NATS would, without the site secret.
func inspect(t *testing.T, s *server) jetstream.JetStream {
	conn, err := nats.Connect(s.client, nats.UserInfo("pona", "s3cret"))
	testenv.Check(t, err)
	t.Cleanup(conn.Close)
	js, err := jetstream.New(conn)
	testenv.Check(t, err)
	return js
}

func streamState(t *testing.T, js jetstream.JetStream, name string) jetstream.StreamState {
	stream, err := js.Stream(t.Context(), name)
	testenv.Check(t, err)
	return stream.CachedInfo().State
}
