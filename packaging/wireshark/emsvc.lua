-- A Wireshark dissector for EmSvc: all that is in the clear in docs/reference/protocol.md.
-- Copy it into the personal Lua plugins folder, or run: tshark -X lua_script:emsvc.lua
-- SPDX-License-Identifier: MIT

local emsvc = Proto("emsvc", "Emergency services at Layer 2")

local ETHERTYPE, SUBTYPE, VERSION = 0x88B5, 0x45, 1
local HEADER_SIZE, HOP_SIZE, MAX_HOPS, MAX_PAYLOAD = 16, 48, 16, 480
local UP, DOWN, LINK = 1, 2, 3
local SEAL_SIZE, UNREACHABLE, MAX_REVOCATIONS, MAX_ASKED, PAGE_TAGS = 16, 0xFFFF, 6, 32, 48

local kinds = { "up", "down", "link" }
local media = { [0] = "unknown", "802.3", "802.11", "802.16", "mesh", "tunnel" }
local sealed_types = { "set-up", "sealed", "unknown" }
local link_types = {
	"solicit", "offer", "probe", "hello", "challenge", "proof", "request", "revocations", "page", "notice", "ask", "cookie", "piece",
}

-- Fields and their sizes, by their names without "emsvc.". `pona decode` has the same names.
local fields, sizes = {}, {}

local function define(name, size, make, ...)
	fields[name], sizes[name] = make("emsvc." .. name, ...), size
end

local unsigned = { [1] = ProtoField.uint8, [2] = ProtoField.uint16, [4] = ProtoField.uint32, [8] = ProtoField.uint64 }
local function number(name, size, label, names, mask) define(name, size, unsigned[size], label, base.DEC, names, mask) end
local function hex(name, size, label) define(name, size, unsigned[size], label, base.HEX) end
local function bytes(name, size, label) define(name, size, ProtoField.bytes, label) end
local function mac(name, label) define(name, 6, ProtoField.ether, label) end
local function boolean(name, label) define(name, 1, ProtoField.bool, label) end
local function bit(name, size, label, mask) define(name, size, ProtoField.bool, label, 8 * size, nil, mask) end

hex("subtype", 1, "Subtype")
number("version", 1, "Version")
number("kind", 1, "Kind", kinds)
number("hops", 1, "Hops")
bit("admitted", 1, "Admitted", 0x01)
number("avoid", 1, "PONA to avoid")
number("length", 2, "Payload length")
hex("connection", 8, "Connection")
bytes("padding", nil, "Padding")

define("hop", HOP_SIZE, ProtoField.none, "Hop")
mac("hop.node", "Node")
number("hop.port", 2, "Port")
bytes("hop.position", 16, "Position (RFC 6225)")
define("hop.latitude", 5, ProtoField.double, "Latitude")
define("hop.longitude", 5, ProtoField.double, "Longitude")
define("hop.altitude", 5, ProtoField.double, "Altitude in metres")
number("hop.medium", 1, "Medium", media)
number("hop.key_number", 1, "Key number")
hex("hop.digest", 4, "Digest of the location")
mac("hop.source", "Source on arrival")
bit("hop.edge", 2, "Edge", 0x8000)
bit("hop.gateway", 2, "From a gateway", 0x4000)
number("hop.vlan", 2, "VLAN", nil, 0x0FFF)
bytes("hop.tag", 8, "Tag")

define("message", 1, ProtoField.string, "Message")
number("site_key_number", 1, "Site key number")
bytes("enc", 32, "Encapsulated key")
mac("node", "Node")
number("port", 2, "Port")
hex("epoch", 8, "Epoch")
number("counter", 4, "Counter")
bytes("ciphertext", nil, "Ciphertext")
number("sealed_bytes", 2, "Bytes of ciphertext")

number("rank", 1, "Rank")
bytes("site_key", 32, "Site key")
hex("session", 8, "Session")
number("metric", 2, "Metric")
boolean("trusted", "Trusted")
boolean("draining", "Draining")
mac("origin", "Origin")
number("sequence", 8, "Sequence")
hex("revocations", 8, "Digest of revocations")
boolean("vouched", "Vouched")
mac("certificate.node", "Certified node")
number("key_number", 1, "Key number")
bytes("identity_key", 32, "Identity key")
bytes("signature", 64, "Signature")
mac("announcement.origin", "Announcing PONA")
number("announcement.sequence", 8, "Announced sequence")
number("beat", 4, "Beat")
bytes("signing_key", 32, "Site signing key")
bytes("nonce", 16, "Nonce")
boolean("exceed", "Exceed")
number("count", 1, "Count")
number("page_counter", 8, "Page counter")
bytes("page_tag", 8, "Page tag")

number("change_counter", 1, "Change counter")
boolean("serving", "Serving")
number("rate", 2, "Pieces a second")
number("serial", 8, "Serial")
bytes("file", 32, "File (SHA-256)")
number("file_size", 4, "File size")
define("clock", 8, ProtoField.int64, "PONA's clock in Unix milliseconds")
hex("held", 8, "Held")
hex("active", 8, "Active")
bytes("cookie", 8, "Cookie")
number("piece", 2, "Piece")
bytes("piece_data", nil, "Data")
number("piece_bytes", 2, "Bytes of data")

emsvc.fields = fields

local malformed = ProtoExpert.new("emsvc.malformed", "Malformed frame", expert.group.MALFORMED, expert.severity.ERROR)
local snapped = ProtoExpert.new("emsvc.snapped", "The capture kept only the start of this frame", expert.group.UNDECODED, expert.severity.NOTE)
local no_keys = ProtoExpert.new("emsvc.no_keys", "The PONA has no keys for this connection", expert.group.RESPONSE_CODE, expert.severity.WARN)
emsvc.experts = { malformed, snapped, no_keys }

-- refuse ends the reading of a frame. It throws a table, so that it can be told apart from a bug in this script.
local function refuse(format, ...)
	error({ why = string.format(format, ...) })
end

-- A cursor adds the fields of a range to a tree, one after another.
local Cursor = {}
Cursor.__index = Cursor

local function cursor(range, tree, what)
	return setmetatable({ range = range, tree = tree, what = what, at = 0 }, Cursor)
end

function Cursor:left() return self.range:len() - self.at end

function Cursor:need(size)
	if size > self:left() then
		refuse("%d bytes are too few for this %s", self.range:len(), self.what)
	end
end

function Cursor:skip(size)
	self:need(size)
	self.at = self.at + size
	return self.range:range(self.at - size, size)
end

-- add returns the range of each field.
function Cursor:add(name, ...)
	if name then
		local range = self:skip(sizes[name])
		self.tree:add(fields[name], range)
		return range, self:add(...)
	end
end

function Cursor:add_rest(name, size_name)
	local size = self:left()
	if size > 0 then
		self.tree:add(fields[name], self:skip(size))
	end
	self.tree:add(fields[size_name], size):set_generated()
end

local function same(a, b) return a:raw() == b:raw() end

-- fixed reads the low bits of five bytes as a signed number. Lua 5.2 has no operators for bits.
local function fixed(range, bits, unit)
	local value = (range:range(0, 1):uint() * 2 ^ 32 + range:range(1, 4):uint()) % 2 ^ bits
	return (value >= 2 ^ (bits - 1) and value - 2 ^ bits or value) / unit
end

local function add_position(tree, lci)
	local item = tree:add(fields["hop.position"], lci)
	local north, east, up = lci:range(0, 5), lci:range(5, 5), lci:range(10, 5)
	local latitude, longitude = fixed(north, 34, 2 ^ 25), fixed(east, 34, 2 ^ 25)
	if lci:raw() == string.rep("\0", 16) or math.abs(latitude) > 90 or math.abs(longitude) > 180 then
		return
	end
	item:set_text(string.format("Position: %.6f, %.6f", latitude, longitude))
	item:add(fields["hop.latitude"], north, latitude)
	item:add(fields["hop.longitude"], east, longitude)
	if up:bitfield(0, 4) == 1 then -- metres
		item:add(fields["hop.altitude"], up, fixed(up, 30, 2 ^ 8))
	end
end

local function add_hop(tree, range)
	local c = cursor(range, tree:add(fields.hop, range), "hop")
	local node, port = c:add("hop.node", "hop.port")
	c.tree:append_text(string.format(": %s, port %d", tostring(node:ether()), port:uint()))
	add_position(c.tree, c:skip(16))
	c:add("hop.medium", "hop.key_number")
	c:skip(2)
	c:add("hop.digest", "hop.source")
	local arrival = c:skip(2)
	for _, name in ipairs({ "hop.edge", "hop.gateway", "hop.vlan" }) do
		c.tree:add(fields[name], arrival)
	end
	c:add("hop.tag")
end

local function read_announcement(c)
	return c:add("announcement.origin", "announcement.sequence", "beat", "signing_key", "site_key_number", "site_key", "signature")
end

local function read_sealed(c)
	local _, counter = c:add("epoch", "counter")
	c:need(1 + SEAL_SIZE)
	c:add_rest("ciphertext", "sealed_bytes")
	return "counter=" .. counter:uint()
end

-- Each reads a payload after its type, and may return words for the Info column.
local read = {}

read["set-up"] = function(c, frame)
	local _, enc, node, port = c:add("site_key_number", "enc", "node", "port")
	local info = read_sealed(c)
	if frame.kind == DOWN then
		refuse("a set-up cannot go down")
	elseif not same(enc:range(0, 8), frame.connection) then
		refuse("its connection id is not the start of enc")
	elseif frame.oldest and node:raw() .. port:raw() ~= frame.oldest:range(0, 8):raw() then
		refuse("its handover is not the node and port of the oldest hop")
	end
	return info
end

function read.sealed(c)
	c:add("site_key_number")
	return read_sealed(c)
end

function read.unknown(c, frame)
	c:skip(1)
	if frame.kind == UP then
		refuse("only a PONA sends unknown")
	end
	c.tree:add_proto_expert_info(no_keys)
end

function read.solicit(c) c:skip(47) end

read.probe = read.solicit

function read.offer(c)
	local rank = c:add("rank", "node", "port", "site_key_number", "site_key")
	c:skip(5)
	return "rank=" .. rank:uint()
end

function read.hello(c)
	local _, _, _, rank, metric = c:add("node", "session", "counter", "rank", "metric", "trusted", "draining")
	local origin, sequence, _, vouched = c:add("origin", "sequence", "revocations", "vouched")
	if vouched:uint() ~= 0 then
		c:add("certificate.node", "key_number", "identity_key", "signature", "signature")
	end
	if metric:uint() ~= UNREACHABLE then
		local announcer, announced = read_announcement(c)
		if not same(origin, announcer) or not same(sequence, announced) then
			refuse("its advert and its announcement name different origins or sequences")
		end
	end
	return string.format("rank=%d metric=%d", rank:uint(), metric:uint())
end

function read.challenge(c) c:add("nonce") end

function read.proof(c) c:add("counter", "signature") end

function read.request(c)
	c:add("exceed")
	read_announcement(c)
end

local function read_count(c, most, what)
	local count = c:add("count"):uint()
	if count > most then
		refuse("%d %s are more than %d", count, what, most)
	end
	return count
end

function read.revocations(c)
	for _ = 1, read_count(c, MAX_REVOCATIONS, "revocations") do
		c:add("node", "key_number", "signature")
	end
end

function read.page(c)
	c:add("origin", "sequence", "page_counter")
	for _ = 1, PAGE_TAGS do
		c:add("page_tag")
	end
	c:add("signature")
end

function read.notice(c)
	c:add("change_counter", "serving", "rate", "signing_key", "origin", "serial", "file", "file_size", "clock", "held", "active")
end

function read.ask(c)
	c:add("cookie", "file", "file_size")
	for _ = 1, read_count(c, MAX_ASKED, "pieces") do
		c:add("piece")
	end
end

function read.cookie(c) c:add("cookie") end

function read.piece(c)
	local piece = c:add("piece")
	c:add_rest("piece_data", "piece_bytes")
	return "piece=" .. piece:uint()
end

local function read_payload(range, tree, frame, info)
	local c = cursor(range, tree)
	local first = c:skip(1)
	c.what = (frame.kind == LINK and link_types or sealed_types)[first:uint()]
	if not c.what then
		refuse("payload type %d is unknown", first:uint())
	end
	c.tree = tree:add(fields.message, first, c.what):set_len(range:len())
	info[#info + 1] = c.what
	if frame.kind == LINK and frame.oldest then
		refuse("a link frame cannot have hops")
	end
	local words = read[c.what](c, frame)
	info[#info + 1] = words
end

-- kept reports whether the capture has so many bytes of a frame that had them.
local function kept(tvb, tree, size)
	if tvb:len() < size then
		tree:add_proto_expert_info(snapped)
	end
	return tvb:len() >= size
end

local function read_frame(tvb, tree, info)
	if tvb:reported_len() < HEADER_SIZE then
		refuse("%d bytes are too few for a header", tvb:reported_len())
	elseif not kept(tvb, tree, HEADER_SIZE) then
		return
	end
	local c = cursor(tvb:range(), tree, "frame")
	local _, version = c:add("subtype", "version")
	if version:uint() ~= VERSION then
		refuse("version %d is unknown", version:uint())
	end
	local kind, hops = c:add("kind", "hops", "admitted")
	c:add("avoid")
	local length, connection = c:add("length", "connection")
	kind, hops, length = kind:uint(), hops:uint(), length:uint()
	if not kinds[kind] then
		refuse("kind %d is unknown", kind)
	end
	info[1] = kinds[kind] .. " " .. connection:bytes():tohex(true)
	if hops > MAX_HOPS then
		refuse("%d hops are more than %d", hops, MAX_HOPS)
	elseif length > MAX_PAYLOAD then
		refuse("a payload of %d bytes is more than %d", length, MAX_PAYLOAD)
	end

	local frame, size = { kind = kind, connection = connection }, HEADER_SIZE + hops * HOP_SIZE + length
	for _ = 1, math.min(hops, math.floor(c:left() / HOP_SIZE)) do
		frame.oldest = c:skip(HOP_SIZE)
		add_hop(tree, frame.oldest)
	end
	if tvb:reported_len() < size then
		refuse("it has %d bytes, and its header says %d", tvb:reported_len(), size)
	elseif not kept(tvb, tree, size) then
		return
	elseif length == 0 then
		refuse("it has no payload")
	end
	read_payload(c:skip(length), tree, frame, info)
	if hops > 0 then
		info[#info + 1] = "hops=" .. hops
	end
	if c:left() > 0 then
		tree:add(fields.padding, c:skip(c:left()))
	end
end

function emsvc.dissector(tvb, pinfo, root)
	if tvb:len() > 0 and tvb:range(0, 1):uint() ~= SUBTYPE then
		return 0 -- the Ethertype is shared with other experiments
	end
	local tree, info = root:add(emsvc, tvb:range()), {}
	local whole, problem = pcall(read_frame, tvb, tree, info)
	if not whole and type(problem) ~= "table" then
		error(problem, 0)
	elseif not whole then
		tree:add_proto_expert_info(malformed, problem.why)
		info[#info + 1] = "MALFORMED: " .. problem.why
	end
	pinfo.cols.protocol = "EmSvc"
	pinfo.cols.info = table.concat(info, " ")
	return tvb:len()
end

-- For a site with another Ethertype there is Decode As.
DissectorTable.get("ethertype"):add(ETHERTYPE, emsvc)
