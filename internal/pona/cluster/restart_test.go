package cluster

import (
	"os"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestCallbacksThatPanicAreRestarted(t *testing.T) {
	t.Parallel()
	servers := oneServer(t)
	a, b := newPONA(t, 1, servers).join(), newPONA(t, 2, servers)
	b.adjust = func(o *Options) {
		o.Merge = func(r Record) {
			if r.Key == "fault" {
				panic("in Merge")
			}
			b.merge(r)
		}
		o.Receive = func(from chain.MAC, topic Topic, payload []byte) []byte {
			if topic == "fault" {
				panic("in Receive")
			}
			return b.receive(from, topic, payload)
		}
	}
	meet(a, b.join())

	a.put(a.record("fault", 1, ""))
	b.awaitAlarm(`task "cluster records" has crashed`)
	a.put(a.record("key", 1, "value"))
	b.awaitValue("key", "value")

	a.Send(b.node, "fault", nil)
	b.awaitAlarm(`task "cluster messages" has crashed`)
	a.Send(b.node, "media", []byte("later"))
	b.await("the next message has come", func() bool { return slices.Contains(b.heard(), "media later") })

	a.link.post(outgoing{frame{kind: questionFrame, topic: "fault"}, b.node})
	b.awaitAlarm(`task "cluster questions" has crashed`)
	a.await("the next question is answered", func() bool { return a.reaches(b) })
}

func TestAConnectionThatPanicsIsRestarted(t *testing.T) {
	t.Parallel()
	servers := oneServer(t)
	a := newPONA(t, 1, servers)
	a.merge(a.record("key", 1, "value"))
	var crashed atomic.Bool
	a.adjust = func(o *Options) {
		local := o.Local
		o.Local = func(yield func(Record) bool) {
			if !crashed.Swap(true) {
				panic("in Local")
			}
			local(yield)
		}
	}
	a.join().awaitAlarm(`task "cluster connection for records" has crashed`)
	newPONA(t, 2, servers).join().awaitValue("key", "value")
}

func TestAnUnreadableSecretIsReadAgain(t *testing.T) {
	t.Parallel()
	servers := oneServer(t)
	a, b := newPONA(t, 1, servers), newPONA(t, 2, servers).join()
	testenv.Check(t, os.Remove(a.setup.PasswordFile))
	a.join().awaitAlarm("cluster.password_file")
	if a.Whole() || a.Connected() {
		t.Error("a PONA without its secret does not count as cut off")
	}
	a.put(a.record("key", 1, "while cut off"))

	writeFile(t, a.setup.PasswordFile, "s3cret")
	meet(a, b)
	b.awaitValue("key", "while cut off")
	a.await("the alarms are over", func() bool { return len(a.Alarms()) == 0 })
}
