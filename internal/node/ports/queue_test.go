package ports

import (
	"testing"

	"github.com/vishvananda/netlink"
)

func TestWhereACallWouldWait(t *testing.T) {
	const root, one = netlink.HANDLE_ROOT, 0x10000
	at := func(parent, handle uint32) netlink.QdiscAttrs {
		return netlink.QdiscAttrs{Parent: parent, Handle: handle}
	}
	kind := func(name string, parent, handle uint32) netlink.Qdisc {
		return &netlink.GenericQdisc{QdiscType: name, QdiscAttrs: at(parent, handle)}
	}
	type tree = []netlink.Qdisc
	htb := &netlink.Htb{QdiscAttrs: at(root, one), Defcls: 0x20}
	for name, test := range map[string]struct {
		tree  tree
		class uint32
		want  Queue
	}{
		"a veth":                          {tree{kind("clsact", netlink.HANDLE_CLSACT, 0xffff0000), kind("noqueue", root, 0)}, 0, Queue{NoQueue, false, ""}},
		"a NIC as it comes":               {tree{kind("mq", root, 0), kind("fq_codel", 1, 0)}, 0, Queue{FairQueue, false, ""}},
		"a plain FIFO":                    {tree{kind("pfifo", root, one)}, 0, Queue{FIFOQueue, true, "run `tc qdisc replace dev eth0 root pfifo_fast`"}},
		"a bare shaper":                   {tree{kind("tbf", root, one)}, 0, Queue{FIFOQueue, true, "run `tc qdisc replace dev eth0 parent 1:1 pfifo_fast`"}},
		"a shaper with bands":             {tree{kind("tbf", root, one), kind("prio", one|1, 2*one)}, 0, Queue{PriorityQueue, true, ""}},
		"HTB's default class":             {tree{htb, kind("prio", one|0x10, 2*one)}, 0, Queue{FIFOQueue, true, "run `tc qdisc replace dev eth0 parent 1:20 pfifo_fast`"}},
		"HTB with our filter":             {tree{htb}, one | 0x10, Queue{PriorityQueue, true, ""}},
		"HTB without a default":           {tree{&netlink.Htb{QdiscAttrs: at(root, one)}}, 0, Queue{PriorityQueue, true, ""}},
		"a filter into the default class": {tree{htb}, one | 0x20, Queue{FIFOQueue, true, "run `tc qdisc replace dev eth0 parent 1:20 pfifo_fast`"}},
		"one bad ring":                    {tree{kind("mq", root, one), kind("fq", one|1, 0), kind("codel", one|2, 0)}, 0, Queue{FIFOQueue, true, "run `tc qdisc replace dev eth0 parent 1:2 pfifo_fast`"}},
		"rings without a handle":          {tree{kind("mq", root, 0), kind("codel", 1, 0)}, 0, Queue{FIFOQueue, false, "run `tc qdisc replace dev eth0 root pfifo_fast`"}},
		"DRR without a filter": {tree{kind("drr", root, one), kind("fq", one|1, 0)}, 0, Queue{FIFOQueue, true,
			"it DROPS call frames until they have a class: assign one with `tc filter add dev eth0 parent 1:0 protocol 0x88b5 u32 match u32 0 0 flowid CLASS`"}},
		"netem that only delays": {tree{&netlink.Netem{QdiscAttrs: at(root, one)}}, 0, Queue{NoQueue, true, ""}},
	} {
		got := qdiscs{name: "eth0", all: test.tree, priority: 6, ethertype: 0x88b5, classOf: func(netlink.Qdisc) uint32 { return test.class }}.assess()
		if got != test.want {
			t.Errorf("%s: got %+v, want %+v", name, got, test.want)
		}
	}
	if got := (qdiscs{all: tree{kind("pfifo_fast", root, 0)}, priority: 5}).assess(); got.Queueing != FIFOQueue {
		t.Errorf("priority 5, which goes last, was taken for %s", got.Queueing)
	}
}
