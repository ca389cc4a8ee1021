package store

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
)

// Changed is the control notice with which a command tells the daemon to call [Store.Load].
const Changed = "alerts-changed"

// Store is the table of messages, kept in a state directory. It is safe for concurrent use, and only Load and Save wait for the disk.
type Store struct {
	folder folder
	disk   sync.Mutex
	inbox  inbox

	mu    sync.Mutex
	table table
	// unsaved and unshared have the names of the changed messages, including removed ones.
	unsaved, unshared map[string]bool
}

// NewStore returns a store that is empty until [Store.Load] is called.
func NewStore(stateDir string) *Store {
	return &Store{
		folder: folderIn(stateDir), inbox: inbox{heads: map[string]arrival{}, pieces: map[string]arrival{}},
		table: newTable(), unsaved: map[string]bool{}, unshared: map[string]bool{},
	}
}

// change runs f on the table, under the lock. It marks what f has changed as unsaved and unshared, after a panic too.
func (s *Store) change(f func(*table)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer func() {
		maps.Copy(s.unsaved, s.table.changed)
		maps.Copy(s.unshared, s.table.changed)
		clear(s.table.changed)
	}()
	f(&s.table)
}

// all returns a copy of the messages, for work that is too slow to do under the lock.
func (s *Store) all() []Message {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.AppendSeq(make([]Message, 0, len(s.table.messages)), maps.Values(s.table.messages))
}

// Load reads the messages on disk. A damaged file gives an error, but the other files are still loaded.
func (s *Store) Load(now time.Time) error {
	s.disk.Lock()
	defer s.disk.Unlock()
	messages, err := s.folder.read(func(name string) bool {
		m, has := s.get(name)
		return !has || m.State(now) == Expired // A command may have renewed an expired message.
	})
	s.change(func(tb *table) {
		tb.merge(now, messages...)
		skipEcho(tb, messages, s.unsaved, s.unshared)
	})
	return err
}

// skipEcho keeps a message that the table took unchanged from being written back to its source, the
// disk or the cluster. It marks the message only for the other of the two.
func skipEcho(tb *table, messages []Message, back, onward map[string]bool) {
	for _, m := range messages {
		if name := m.name(); tb.changed[name] && tb.messages[name].sameAs(m) {
			delete(tb.changed, name)
			delete(back, name)
			onward[name] = true
		}
	}
}

func (m Message) sameAs(other Message) bool {
	return m.Received.Equal(other.Received) && m.Ended == other.Ended && len(m.Document) == len(other.Document)
}

func (s *Store) get(name string) (Message, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	m, has := s.table.messages[name]
	return m, has
}

// Add adds all of the messages or none. They are in force at once, and on disk after [Store.Save].
func (s *Store) Add(now time.Time, messages ...Message) (outcomes []Outcome, err error) {
	s.change(func(tb *table) { outcomes, err = tb.add(now, messages...) })
	return outcomes, err
}

// Save writes the changed messages. After an error or a panic, the next call writes the rest.
func (s *Store) Save() error {
	s.disk.Lock()
	defer s.disk.Unlock()
	var remaining []string
	s.change(func(*table) {
		remaining = slices.Collect(maps.Keys(s.unsaved))
		clear(s.unsaved)
	})
	defer s.change(func(*table) {
		for _, name := range remaining {
			s.unsaved[name] = true
		}
	})
	for len(remaining) > 0 {
		if err := s.saveOne(remaining[0]); err != nil {
			return err
		}
		remaining = remaining[1:]
	}
	return nil
}

// saveOne writes a message's file, or deletes the file if the message has been removed.
func (s *Store) saveOne(name string) error {
	m, has := s.get(name)
	if !has {
		return s.folder.remove(name)
	}
	return s.folder.write(m)
}

// Live returns the alerts to send to the relays, most urgent first. until is when one of them next starts or expires.
func (s *Store) Live(now time.Time) (bulletins []bulletin.Bulletin, until time.Time) {
	until = endOfTime
	s.change(func(tb *table) {
		tb.advance(now)
		for _, m := range tb.live(now) {
			bulletins = append(bulletins, bulletin.Bulletin{ID: m.String(), Document: m.Document, Effective: m.Effective, Expires: m.Expires, Area: m.area})
			for _, t := range []time.Time{m.Effective, m.Expires} {
				if t.After(now) && t.Before(until) {
					until = t
				}
			}
		}
	})
	return bulletins, until
}

// List returns every message, newest first.
func (s *Store) List(now time.Time) []Entry { return list(now, s.all()) }

// Find returns the alert in force that id names. id is an identifier, "sender,identifier", or the whole reference.
func (s *Store) Find(now time.Time, id string) (Entry, error) {
	found := slices.DeleteFunc(s.List(now), func(e Entry) bool {
		return !e.State.Live() || id != e.Identifier && id != e.Sender+","+e.Identifier && id != e.String()
	})
	if len(found) == 0 {
		return Entry{}, fmt.Errorf("no alert in force has the identifier %q", id)
	}
	if other := slices.IndexFunc(found, func(e Entry) bool { return e.Sender != found[0].Sender }); other >= 0 {
		return Entry{}, fmt.Errorf("more than one sender has used %q: specify %q or %q", id, found[0].Sender+","+id, found[other].Sender+","+id)
	}
	return found[0], nil
}
