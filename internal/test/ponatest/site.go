// Package ponatest runs real PONAs in a simulated site, for scenario tests that need neither root nor real time.
//
// The PONAs are whole daemons: they read a configuration file, and keep their state in a temporary
// directory. Everything behind [pona.Platform] is simulated: the Layer 2 network with its relays and
// terminals, the PSAP and its RTP, NATS, and TCP. Frames are encrypted and their hops tagged as on the wire.
// A scenario runs under testing/synctest, so a wait of hours takes no time.
//
// The methods of this package are for the scenario's own goroutine.
package ponatest

import (
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

const (
	// awaitTimeout bounds every wait for a condition, in simulated time.
	awaitTimeout = time.Minute
	awaitStep    = 10 * time.Millisecond
	secretFile   = "site.key"
)

// Site is one simulated site.
type Site struct {
	T    *testing.T
	PSAP *PSAP
	TCP  *TCP

	dir    string
	secret *sitekey.Secret
	nats   *nats
	ponas  []*PONA
	relays int

	// mu guards the state of the whole simulated Layer 2 network. It is never held while a PONA is called.
	mu      sync.Mutex
	devices []*device
}

// Run runs a scenario in an empty site. The test fails if a PONA has had an internal error that the scenario did not expect.
func Run(t *testing.T, scenario func(*Site)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		s := &Site{T: t, TCP: new(TCP), dir: t.TempDir(), nats: new(nats)}
		s.PSAP = &PSAP{site: s}
		var err error
		s.secret, err = sitekey.OpenSecret(filepath.Join(s.dir, secretFile))
		testenv.Check(t, err)
		defer s.close()
		scenario(s)
	})
}

func (s *Site) close() {
	for _, p := range s.ponas {
		if p.Running() {
			p.Interrupt()
		}
		p.checkLog()
	}
	for _, d := range s.devices {
		d.close()
	}
	s.PSAP.close()
	s.TCP.close()
	time.Sleep(2 * awaitTimeout) // This lets the last timeouts run out, since synctest fails a test that leaves a goroutine behind.
}

// Await lets simulated time pass until a condition holds.
func (s *Site) Await(what string, holds func() bool) {
	s.T.Helper()
	for deadline := time.Now().Add(awaitTimeout); ; time.Sleep(awaitStep) {
		synctest.Wait()
		if holds() {
			return
		}
		if time.Now().After(deadline) {
			s.T.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Pass lets simulated time pass, and returns once the site has nothing left to do at that moment.
func (s *Site) Pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// Expect ends the test unless a condition holds.
func (s *Site) Expect(holds bool, otherwise string, details ...any) {
	s.T.Helper()
	if !holds {
		s.T.Fatalf(otherwise, details...)
	}
}

// Check ends the test on an error.
func (s *Site) Check(err error) {
	s.T.Helper()
	testenv.Check(s.T, err)
}

// Write writes a file beside the PONAs' configuration files, and returns its path.
func (s *Site) Write(name, content string) string {
	s.T.Helper()
	path := filepath.Join(s.dir, name)
	s.Check(os.MkdirAll(filepath.Dir(path), 0o700))
	s.Check(os.WriteFile(path, []byte(content), 0o600))
	return path
}

// locked returns what f returns under a lock.
func locked[T any](mu *sync.Mutex, f func() T) T {
	mu.Lock()
	defer mu.Unlock()
	return f()
}
