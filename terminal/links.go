package terminal

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/genl"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// The kernel may delay its report of a lost carrier for up to a second, so a call that receives no speech polls its
// own interface every carrierPoll. Between calls, all interfaces are read again every linkResync.
const carrierPoll, linkResync = 20 * time.Millisecond, 10 * time.Second

// links lists the interfaces through netlink, and is notified when they change.
type links struct {
	wanted            []string
	query             *nl.SocketHandle
	linkEvents, radio *nl.NetlinkSocket // radio is nil without nl80211
	changed           nowait.Signal

	mu    sync.Mutex
	roams map[int]uint32 // by ifindex
}

func openLinks(wanted []string) (l *links, err error) {
	l = &links{wanted: wanted, query: new(nl.SocketHandle), changed: nowait.NewSignal(), roams: map[int]uint32{}}
	l.query.Socket, err = nl.Subscribe(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("listing the interfaces: %w", err)
	}
	l.linkEvents, err = nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK)
	if err != nil {
		l.query.Close()
		return nil, fmt.Errorf("watching the interfaces: %w", err)
	}
	l.radio = subscribeToRadios()
	return l, nil
}

func subscribeToRadios() *nl.NetlinkSocket {
	family, err := genl.Find("nl80211")
	if err != nil {
		return nil
	}
	socket, err := nl.Subscribe(unix.NETLINK_GENERIC)
	if err != nil {
		return nil
	}
	_ = family.Join(socket, unix.NL80211_MULTICAST_GROUP_MLME) // without it, a call still notices the silence
	return socket
}

// list returns the wanted Ethernet interfaces that have a link. If only is not 0, it looks at that ifindex alone.
func (l *links) list(only int) (usable []netInterface, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	request, which := nl.NewNetlinkRequest(unix.RTM_GETLINK, 0), nl.NewIfInfomsg(unix.AF_UNSPEC)
	which.Index = int32(only)
	if only == 0 {
		request.Flags |= unix.NLM_F_DUMP
	}
	request.AddData(which)
	request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: l.query}
	messages, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	for _, message := range messages {
		link, values := nl.DeserializeIfInfomsg(message), genl.Parse(message[unix.SizeofIfInfomsg:])
		a := netInterface{ifindex: int(link.Index), name: unix.ByteSliceToString(values[unix.IFLA_IFNAME]), linkEpoch: l.roams[int(link.Index)]}
		hasLink := link.Flags&(unix.IFF_LOWER_UP|unix.IFF_LOOPBACK) == unix.IFF_LOWER_UP
		isEthernet := len(values[unix.IFLA_ADDRESS]) == len(a.address)
		isWanted := len(l.wanted) == 0 || slices.Contains(l.wanted, a.name)
		if !hasLink || !isEthernet || !isWanted {
			continue
		}
		a.linkEpoch += uint32(values.Number(unix.IFLA_CARRIER_CHANGES))
		a.address = chain.MAC(values[unix.IFLA_ADDRESS])
		usable = append(usable, a)
	}
	return usable, err
}

// countRoams counts each association, since a radio may change its access point and keep its carrier.
func (l *links) countRoams(ctx context.Context) {
	for ctx.Err() == nil {
		messages, _, _ := l.radio.Receive()
		for _, m := range messages {
			if len(m.Data) < nl.SizeofGenlmsg || m.Data[0] != unix.NL80211_CMD_CONNECT && m.Data[0] != unix.NL80211_CMD_ROAM {
				continue
			}
			if ifindex := genl.Body(m.Data).Number(unix.NL80211_ATTR_IFINDEX); ifindex != 0 {
				l.mu.Lock()
				l.roams[ifindex]++
				l.mu.Unlock()
				l.changed.Raise()
			}
		}
	}
}

// watchLinks runs until ctx ends, and gives the phone its interfaces whenever they change.
func (t *Terminal) watchLinks(ctx context.Context) {
	l := t.links
	defer l.linkEvents.Close()
	t.spawn(func() {
		for ctx.Err() == nil {
			_, _, _ = l.linkEvents.Receive() // even an overrun only says that something changed
			l.changed.Raise()
		}
	})
	if l.radio != nil {
		defer l.radio.Close()
		t.spawn(func() { l.countRoams(ctx) })
	}
	for {
		var (
			ifindex                 int
			used                    netInterface
			polled, receivingSpeech bool
		)
		t.locked(func() {
			ifindex, _ = t.phone.inUse()
			used, polled = t.phone.finder.netInterface(ifindex)
			receivingSpeech = t.phone.receivingSpeech()
		})
		wait := linkResync
		if receivingSpeech {
			wait = idleTick
		} else if ifindex != 0 {
			wait = carrierPoll
		}
		select {
		case <-ctx.Done():
			return
		case <-l.changed:
		case <-time.After(wait):
			if polled && l.has(used) {
				continue
			}
		}
		t.relink()
	}
}

func (l *links) has(a netInterface) bool {
	found, _ := l.list(a.ifindex) // it fails if the interface is gone
	return slices.Contains(found, a)
}

func (t *Terminal) relink() {
	interfaces, err := t.links.list(0)
	if errors.Is(err, nl.ErrDumpInterrupted) {
		t.links.changed.Raise()
		return
	} else if err != nil {
		t.config.Log.Error("listing the interfaces", "error", err)
		return
	}
	t.act(func(now time.Time) {
		for _, a := range interfaces {
			if !slices.Contains(t.phone.finder.interfaces, a) {
				_ = t.socket.Join(a.ifindex) // many interfaces receive the multicast group without joining
				t.observeNow.Raise()
			}
		}
		t.phone.relink(now, interfaces)
	})
}
