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

// The kernel may sit on the news of a lost carrier for up to a second, so a call that hears no speech polls its own.
const carrierPoll, linkResync = 20 * time.Millisecond, 10 * time.Second

// links asks the kernel about the interfaces, and hears of their changes.
type links struct {
	wanted      []string
	query       *nl.SocketHandle
	news, radio *nl.NetlinkSocket // radio is nil without nl80211
	changed     chan struct{}

	mu    sync.Mutex
	roams map[int]uint32 // by ifindex
}

func openLinks(wanted []string) (l *links, err error) {
	l = &links{wanted: wanted, query: new(nl.SocketHandle), changed: make(chan struct{}, 1), roams: map[int]uint32{}}
	if l.query.Socket, err = nl.Subscribe(unix.NETLINK_ROUTE); err != nil {
		return nil, fmt.Errorf("listing the interfaces: %w", err)
	}
	if l.news, err = nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK); err != nil {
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

// list returns the wanted Ethernet interfaces that have a link: all of them, or only the one with an index.
func (l *links) list(only int) (usable []attachment, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	request, which := nl.NewNetlinkRequest(unix.RTM_GETLINK, 0), nl.NewIfInfomsg(unix.AF_UNSPEC)
	if which.Index = int32(only); only == 0 {
		request.Flags |= unix.NLM_F_DUMP
	}
	request.AddData(which)
	request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: l.query}
	messages, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	for _, message := range messages {
		link, values := nl.DeserializeIfInfomsg(message), genl.Parse(message[unix.SizeofIfInfomsg:])
		a := attachment{ifindex: int(link.Index), name: unix.ByteSliceToString(values[unix.IFLA_IFNAME]), joined: l.roams[int(link.Index)]}
		if link.Flags&(unix.IFF_LOWER_UP|unix.IFF_LOOPBACK) != unix.IFF_LOWER_UP || len(values[unix.IFLA_ADDRESS]) != len(a.address) ||
			len(l.wanted) > 0 && !slices.Contains(l.wanted, a.name) {
			continue
		}
		a.joined += uint32(values.Number(unix.IFLA_CARRIER_CHANGES))
		a.address = chain.MAC(values[unix.IFLA_ADDRESS])
		usable = append(usable, a)
	}
	return usable, err
}

// hearRoams counts each association, since a radio may change its access point and keep its carrier.
func (l *links) hearRoams(ctx context.Context) {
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
				nowait.Wake(l.changed)
			}
		}
	}
}

func (t *Terminal) watchLinks(ctx context.Context) {
	l := t.links
	defer l.news.Close()
	t.tasks.Go(func() {
		for ctx.Err() == nil {
			_, _, _ = l.news.Receive() // even an overrun only says that something changed
			nowait.Wake(l.changed)
		}
	})
	if l.radio != nil {
		defer l.radio.Close()
		t.tasks.Go(func() { l.hearRoams(ctx) })
	}
	for {
		t.mu.Lock()
		ifindex, _ := t.phone.inUse()
		used, polled := t.phone.finder.attachment(ifindex)
		hearing := t.phone.hearing()
		t.mu.Unlock()
		wait := linkResync
		if hearing {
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

func (l *links) has(a attachment) bool {
	found, _ := l.list(a.ifindex) // it fails for one that is gone
	return slices.Contains(found, a)
}

func (t *Terminal) relink() {
	attachments, err := t.links.list(0)
	if errors.Is(err, nl.ErrDumpInterrupted) {
		nowait.Wake(t.links.changed)
		return
	} else if err != nil {
		t.config.Log.Error("listing the interfaces", "error", err)
		return
	}
	t.act(func(now time.Time) {
		for _, a := range attachments {
			if !slices.Contains(t.phone.finder.attachments, a) {
				_ = t.socket.Join(a.ifindex) // many interfaces pass the group anyway
				nowait.Wake(t.resurvey)
			}
		}
		t.phone.relink(now, attachments)
	})
}
