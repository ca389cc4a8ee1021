/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The frame format, as docs/reference/protocol.md gives it. */
#pragma once

#include <linux/types.h>

#define SUBTYPE 0x45
#define VERSION 1
#define MAX_HOPS 16
#define MAX_PAYLOAD 480

#define KIND_UP 1
#define KIND_DOWN 2
#define KIND_LINK 3

#define FLAG_ADMITTED 0x01

#define DAEMON_PORT 0
#define GATEWAY_PORT 0xffff
#define EDGE 0x8000
#define BY_GATEWAY 0x4000
#define VLAN_MASK 0x0fff
#define VLAN_PRIORITY_SHIFT 13

#define PAYLOAD_SET_UP 1

#define LINK_SOLICIT 1
#define LINK_PROBE 3
#define LINK_ALERTS_FIRST 10
#define LINK_ALERTS_LAST 15
#define OFFER_SIZE 48

/* Three halfwords, because that is all the alignment a frame promises. */
struct mac {
	__be16 part[3];
};

struct ethernet {
	struct mac destination;
	struct mac source;
	__be16 type;
};

/* What follows struct ethernet when its type is 802.1Q. */
struct vlan {
	__be16 tci;
	__be16 type;
};

struct header {
	__u8 subtype;
	__u8 version;
	__u8 kind;
	__u8 hops;
	__u8 flags;
	__u8 avoid; /* the mark of a PONA that had no room for this caller, or 0 */
	__be16 length;
	__u64 connection;
};

struct hop {
	struct mac node;
	__be16 port;
	__u8 position[16];
	__u8 medium;
	__u8 key_number;
	__u8 reserved[2];
	__be32 digest;
	struct mac source;
	__be16 arrival; /* EDGE, BY_GATEWAY, and the VLAN */
	__le64 tag;
};

#define HEADER_WORDS 2
#define HOP_WORDS 6
/* The words of a hop that are the same for every frame on one port. */
#define FIXED_WORDS 4
/* A tag covers its hop, the connection id and the tag beneath. */
#define TAGGED_SIZE 56

struct offer {
	__u8 type;
	__u8 rank;
	struct mac node;
	__be16 port;
	__u8 rest[OFFER_SIZE - 10];
};

#define MAX_FRAME (sizeof(struct header) + MAX_HOPS * sizeof(struct hop) + MAX_PAYLOAD)

_Static_assert(sizeof(struct header) == 16, "header size");
_Static_assert(sizeof(struct hop) == 48, "hop size");
_Static_assert(sizeof(struct offer) == OFFER_SIZE, "offer size");
