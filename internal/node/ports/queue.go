package ports

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
)

// Queueing is how a port's qdiscs treat a call when the link is full.
type Queueing string

// The kinds of queueing.
const (
	NoQueue       Queueing = "none"     // the driver decides
	PriorityQueue Queueing = "priority" // calls go first, or have a class of their own
	MappedQueue   Queueing = "mapped"   // the operator's map of priorities decides
	FairQueue     Queueing = "fair"     // all calls together are one flow among the others
	FIFOQueue     Queueing = "fifo"     // calls wait behind everything, or are dropped
)

// Queue is the assessment of an interface's qdiscs. The daemon never changes them.
type Queue struct {
	Queueing Queueing
	// Managed says that an operator has set up the root qdisc, so XDP must not bypass it.
	Managed bool
	Remedy  string // for a FIFO: what the operator can do about it
}

// qdiscs are those of one interface.
type qdiscs struct {
	name      string
	all       []netlink.Qdisc
	priority  uint8
	ethertype uint16
	// classOf returns the class that a filter on a qdisc gives our frames, or 0.
	classOf func(netlink.Qdisc) uint32
}

func (s qdiscs) assess() Queue {
	root := s.under(netlink.HANDLE_ROOT)
	if root == nil {
		return Queue{Queueing: NoQueue}
	}
	q := s.follow(root)
	q.Managed = root.Attrs().Handle != 0 // The kernel's default qdiscs have no handle.
	return q
}

func (s qdiscs) under(parent uint32) netlink.Qdisc {
	if at := slices.IndexFunc(s.all, func(q netlink.Qdisc) bool { return q.Attrs().Parent == parent }); at >= 0 {
		return s.all[at]
	}
	return nil
}

// follow descends from a qdisc as one of our frames would, and assesses the queue that the frame would wait in.
func (s qdiscs) follow(q netlink.Qdisc) Queue {
	const firstBand = 6 // The kernel's default priomap puts priorities 6 and 7 in the first band.
	switch q.Type() {
	case "noqueue", "noop":
		return Queue{Queueing: NoQueue}
	case "pfifo_fast", "prio":
		if s.priority < firstBand {
			return Queue{Queueing: FIFOQueue, Remedy: "set priority to 6 or 7, the only priorities that this queue sends first"}
		}
		return Queue{Queueing: PriorityQueue}
	case "ets", "mqprio", "taprio":
		return Queue{Queueing: MappedQueue}
	case "fq", "fq_codel", "fq_pie", "cake", "sfq":
		return Queue{Queueing: FairQueue}
	case "htb", "hfsc", "drr", "qfq":
		return s.followClasses(q)
	case "tbf":
		return s.followClass(q.Attrs().Handle | 1)
	case "mq":
		return s.followRings(q.Attrs().Handle)
	}
	if netem, ok := q.(*netlink.Netem); ok && netem.Rate64 == 0 {
		return Queue{Queueing: NoQueue} // Without a rate, netem delays each frame, but no frame waits for another.
	} else if ok {
		return Queue{Queueing: FIFOQueue, Remedy: "shape with tbf instead of netem's rate, and put pfifo_fast under that"}
	}
	return s.fifoUnder(q.Attrs().Parent)
}

// followClasses assesses a classful qdisc, in which a frame goes to a filter's class or else to the default class.
func (s qdiscs) followClasses(q netlink.Qdisc) Queue {
	var fallback uint32
	switch q := q.(type) {
	case *netlink.Htb:
		fallback = q.Defcls
	case *netlink.Hfsc:
		fallback = uint32(q.Defcls)
	}
	own := s.classOf(q)
	switch {
	case own != 0 && own != q.Attrs().Handle|fallback:
		return Queue{Queueing: PriorityQueue}
	case fallback == 0 && q.Type() == "htb": // HTB sends an unclassified frame at once.
		return Queue{Queueing: PriorityQueue}
	case fallback == 0: // The other classful qdiscs drop it.
		return Queue{Queueing: FIFOQueue, Remedy: fmt.Sprintf("it DROPS call frames until they have a class: assign one with `tc filter add dev %s parent %s protocol %#x u32 match u32 0 0 flowid CLASS`",
			s.name, netlink.HandleStr(q.Attrs().Handle), s.ethertype)}
	}
	return s.followClass(q.Attrs().Handle | fallback)
}

func (s qdiscs) followClass(class uint32) Queue {
	if inner := s.under(class); inner != nil {
		return s.follow(inner)
	}
	return s.fifoUnder(class)
}

// followRings returns the worst of a NIC's transmit rings, because a call may hash to any of them.
func (s qdiscs) followRings(handle uint32) (q Queue) {
	q.Queueing = NoQueue
	for ring := handle + 1; s.under(ring) != nil && q.Queueing != FIFOQueue; ring++ {
		q = s.follow(s.under(ring))
	}
	return q
}

// fifoUnder describes a FIFO, with the command that replaces it.
func (s qdiscs) fifoUnder(parent uint32) Queue {
	where := "parent " + netlink.HandleStr(parent)
	if major, _ := netlink.MajorMinor(parent); parent == netlink.HANDLE_ROOT || major == 0 { // tc cannot name a class of a qdisc that has no handle.
		where = "root"
	}
	return Queue{Queueing: FIFOQueue, Remedy: fmt.Sprintf("run `tc qdisc replace dev %s %s pfifo_fast`", s.name, where)}
}

// assessQueue assesses a link's qdiscs, given those of all links. The last argument says whether our frames have a VLAN tag.
func assessQueue(kernel Kernel, link netlink.Link, all []netlink.Qdisc, s Settings, tagged bool) Queue {
	return qdiscs{
		name: link.Attrs().Name, priority: s.Priority, ethertype: s.Ethertype,
		all: slices.DeleteFunc(slices.Clone(all), func(q netlink.Qdisc) bool { return q.Attrs().LinkIndex != link.Attrs().Index }),
		classOf: func(q netlink.Qdisc) (class uint32) {
			filters, _ := kernel.Filters(link, q.Attrs().Handle) // Filters that cannot be read count as none.
			for _, f := range filters {
				if f.Attrs().Protocol == s.Ethertype && !tagged { // A filter sees a tagged frame's protocol as 802.1Q.
					class = cmp.Or(class, flowOf(f))
				}
			}
			return class
		},
	}.assess()
}

func flowOf(filter netlink.Filter) uint32 {
	switch f := filter.(type) {
	case *netlink.U32:
		return f.ClassId
	case *netlink.Flower:
		return f.ClassId
	case *netlink.MatchAll:
		return f.ClassId
	}
	return 0
}
