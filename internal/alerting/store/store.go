package store

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
)

// Changed is the notice by which a command tells the daemon to [Store.Load].
const Changed = "alerts-changed"

// Store is the ledger, kept in a state directory. It is safe for concurrent use, and nothing in it waits for the disk but Load and Save.
type Store struct {
	folder folder
	disk   sync.Mutex
	inbox  inbox

	mu     sync.Mutex
	ledger ledger
	// unsaved and unshared are names, of messages that may be gone.
	unsaved, unshared map[string]bool
}

// NewStore returns one that is empty until it is loaded.
func NewStore(stateDir string) *Store {
	return &Store{
		folder: folderIn(stateDir), inbox: inbox{heads: map[string]arrival{}, pieces: map[string]arrival{}},
		ledger: newLedger(), unsaved: map[string]bool{}, unshared: map[string]bool{},
	}
}

// change runs f on the ledger, and notes what it has changed.
func (s *Store) change(f func(*ledger)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f(&s.ledger)
	maps.Copy(s.unsaved, s.ledger.changed)
	maps.Copy(s.unshared, s.ledger.changed)
	clear(s.ledger.changed)
}

// Load takes up what is on the disk. A damaged file is an error, and keeps no other from being loaded.
func (s *Store) Load(now time.Time) error {
	s.disk.Lock()
	defer s.disk.Unlock()
	messages, err := s.folder.read(func(name string) bool {
		m, has := s.get(name)
		return !has || m.State(now) == Expired // a command may have renewed it
	})
	s.change(func(l *ledger) {
		l.merge(now, messages...)
		spare(l, messages, s.unsaved, s.unshared)
	})
	return err
}

// spare keeps messages that the ledger took unchanged from going back to where they came from.
func spare(l *ledger, messages []Message, back, onward map[string]bool) {
	for _, m := range messages {
		if name := m.name(); l.changed[name] && l.messages[name].sameAs(m) {
			delete(l.changed, name)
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
	m, has := s.ledger.messages[name]
	return m, has
}

// Add takes all of the messages or none. They are in force at once, and on the disk after [Store.Save].
func (s *Store) Add(now time.Time, messages ...Message) (outcomes []Outcome, err error) {
	s.change(func(l *ledger) { outcomes, err = l.add(now, messages...) })
	return outcomes, err
}

// Save writes what has changed. What it cannot write, it tries again the next time.
func (s *Store) Save() error {
	s.disk.Lock()
	defer s.disk.Unlock()
	var names []string
	s.change(func(*ledger) {
		names = slices.Collect(maps.Keys(s.unsaved))
		clear(s.unsaved)
	})
	for i, name := range names {
		var err error
		if m, has := s.get(name); has {
			err = s.folder.write(m)
		} else {
			err = s.folder.remove(name)
		}
		if err != nil {
			s.change(func(*ledger) {
				for _, name := range names[i:] {
					s.unsaved[name] = true
				}
			})
			return err
		}
	}
	return nil
}

// Live returns what the plane should carry, most pressing first, and when that will next change by itself.
func (s *Store) Live(now time.Time) (bulletins []bulletin.Bulletin, until time.Time) {
	until = endOfTime
	s.change(func(l *ledger) {
		l.advance(now)
		for _, m := range l.live(now) {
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
func (s *Store) List(now time.Time) (entries []Entry) {
	s.change(func(l *ledger) { entries = l.list(now) })
	return entries
}

// Find returns the alert in force that has an identifier, or "sender,identifier", or the whole reference.
func (s *Store) Find(now time.Time, id string) (Entry, error) {
	found := slices.DeleteFunc(s.List(now), func(e Entry) bool {
		return !e.State.Live() || id != e.Identifier && id != e.Sender+","+e.Identifier && id != e.String()
	})
	if len(found) == 0 {
		return Entry{}, fmt.Errorf("no alert in force has the identifier %q", id)
	}
	if other := slices.IndexFunc(found, func(e Entry) bool { return e.Sender != found[0].Sender }); other >= 0 {
		return Entry{}, fmt.Errorf("more than one sender has used %q: say %q or %q", id, found[0].Sender+","+id, found[other].Sender+","+id)
	}
	return found[0], nil
}
