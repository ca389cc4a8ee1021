package cluster

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"
)

var seeds = flag.Uint64("seeds", 1, "how many fault campaigns TestConvergence runs")

// TestMain raises the default parallelism, because the tests wait for elections and not for the processor.
func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "8")
	m.Run()
}

func serverOf(p *pona, servers []*server) (found *server) {
	p.await("it is connected", func() bool {
		i := slices.Index(p.setup.Servers, p.Status().Server)
		if i >= 0 {
			found = servers[i]
		}
		return i >= 0
	})
	return found
}

func TestMovesToAnotherServer(t *testing.T) {
	t.Parallel()
	servers := threeServers(t)
	a, b := newPONA(t, 1, servers).join(), newPONA(t, 2, servers).join()
	meet(a, b)
	a.awaitStored()
	for _, fault := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGKILL} {
		lost, began := serverOf(a, servers), time.Now()
		lost.signal(fault)
		a.await("it has moved", func() bool { return a.Status().Server != lost.client && a.reaches(b) })
		t.Logf("server %v: talking again after %v", fault, time.Since(began))
		if fault == syscall.SIGSTOP {
			lost.signal(syscall.SIGCONT)
		}
	}
	a.put(a.record("key", 1, "with two servers"))
	a.awaitStored()
	newPONA(t, 3, servers).join().awaitValue("key", "with two servers")
}

func TestWithoutQuorum(t *testing.T) {
	t.Parallel()
	servers := threeServers(t)
	servers[1].kill()
	servers[2].kill()
	a, b := newPONA(t, 1, servers).join(), newPONA(t, 2, servers).join()
	meet(a, b)
	a.put(a.record("key", 1, "at once"))
	b.awaitValue("key", "at once")
	a.awaitAlarm("JetStream is unavailable")
	if s := a.Status(); s.Waiting != 1 || s.JetStream != Unavailable {
		t.Errorf("%+v", s)
	}
	servers[1].start()
	a.awaitStored()
}

func TestAddsReplicas(t *testing.T) {
	t.Parallel()
	servers := threeServers(t)
	a := newPONA(t, 1, servers)
	a.setup.Replicas = 1
	a.join().put(a.record("key", 1, "value"))
	a.awaitStored()
	a.leave()
	b := newPONA(t, 2, servers).join()
	b.await("there are three copies", func() bool { return b.Status().Replicas == 3 && len(b.Alarms()) == 0 })
	b.awaitValue("key", "value")
}

func TestLeavesAServerThatIsCutOff(t *testing.T) {
	t.Parallel()
	servers := threeServers(t)
	b := newPONA(t, 2, servers[1:]).join()
	b.awaitStored()
	servers[0].kill()
	servers[0].config = passwordLogin + clusterBlock(freeAddress(t), servers[0].route) // neither finds the others nor is found
	servers[0].start()
	a := newPONA(t, 1, servers)
	a.join()
	for serverOf(a, servers) != servers[0] {
		a.leave()
		a.join()
	}
	meet(a, b)
}

func TestPartition(t *testing.T) {
	t.Parallel()
	servers := oneServer(t)
	a, b, line := newPONA(t, 1, servers), newPONA(t, 2, servers).join(), newCable(t, servers)
	a.setup.Servers = line.addresses
	meet(a.join(), b)

	line.setDown(true)
	for range 3 * queueSize {
		a.Send(b.node, "media", make([]byte, 1000))
	}
	a.put(a.record("older", 1, "a"))
	a.put(a.record("newer", 3, "a"))
	b.put(b.record("older", 2, "b"))
	b.put(b.record("newer", 2, "b"))
	b.await("a is dead", func() bool { return !b.Alive(a.node) })
	if b.Whole() {
		t.Error("the cluster is whole without a")
	}
	b.awaitAlarm("PONA 02:00:00:00:00:01 has stopped")
	a.awaitAlarm("not connected")
	if a.Whole() || a.reaches(b) {
		t.Error("a is not cut off")
	}
	a.Send(b.node, "media", nil)

	line.setDown(false)
	meet(a, b)
	a.awaitValue("older", "b")
	b.awaitValue("newer", "a")
	a.Send(b.node, "media", []byte("fresh"))
	b.await("it has come", func() bool { return slices.Contains(b.heard(), "media fresh") })
	if heard := b.heard(); len(heard) != 1 {
		t.Errorf("%d stale frames were delivered", len(heard)-1)
	}
	a.await("the alarms are over", func() bool { return len(a.Alarms())+len(b.Alarms()) == 0 })
}

// Each round has a fault and conflicting writes. In the end every PONA has the highest versions, and so does the bucket.
func TestConvergence(t *testing.T) {
	t.Parallel()
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			converge(t, rand.New(rand.NewPCG(seed, 0)))
		})
	}
}

func converge(t *testing.T, random *rand.Rand) {
	servers := threeServers(t)
	var (
		ponas []*pona
		lines []*cable
	)
	for i := range byte(3) {
		p, line := newPONA(t, i+1, servers), newCable(t, servers)
		p.setup.Servers = line.addresses
		ponas, lines = append(ponas, p.join()), append(lines, line)
	}
	model := newPONA(t, 0, nil)
	write := func() {
		for range 60 {
			p := ponas[random.IntN(3)]
			r := p.record(strconv.Itoa(random.IntN(100)), random.Int64(), strconv.Itoa(random.Int()))
			r.Version.Term = random.Int64N(3)
			model.merge(r)
			p.put(r)
		}
	}
	agree := func(p *pona) {
		p.await("it has converged", func() bool {
			return maps.EqualFunc(p.all(), model.all(), func(a, b Record) bool { return string(a.encode()) == string(b.encode()) })
		})
	}
	outage := func(stop func(*server), lost ...*server) {
		for _, s := range lost {
			stop(s)
		}
		write()
		for _, s := range lost {
			s.start()
		}
	}
	faults := []func(i int){
		func(i int) { lines[i].setDown(true); write(); lines[i].setDown(false) },
		func(i int) { ponas[i].leave(); write(); ponas[i].join() },
		func(i int) { outage((*server).kill, servers[i]) },
		func(int) { outage((*server).kill, servers...) },
		func(int) { outage((*server).wipe, servers...) },
	}
	for _, n := range random.Perm(len(faults)) {
		ponas[random.IntN(3)].awaitStored()
		write()
		t.Log("fault", n)
		faults[n](random.IntN(3))
		write()
	}
	for _, p := range ponas {
		agree(p)
	}
	agree(newPONA(t, 4, servers).join())
}
