-- A Wireshark dissector for mpathd's datagrams, as laid out in docs/internals/wire-format.md.
-- Load it with `-X lua_script:mpathd.lua`, or put it in ~/.local/lib/wireshark/plugins/.

local mpathd = Proto("mpathd", "mpathd multipath tunnel")

local PORT, VERSION, COMMON_HEADER = 4745, 3, 12
local DATA, PROBE, REPLY, HEARTBEAT, CONTROL, FRAGMENT = 1, 2, 3, 4, 5, 6
local TYPES = { "data", "probe", "reply", "heartbeat", "control", "fragment" }
local KINDS = { "hello", "segment", "message" }
local ENVELOPE, MAC = 20, 16
local SEALED_VERSION, SEALED_HEADER, HANDSHAKE_HEADER, AUTH_TAG = 4, 8, 36, 16
local INITIATION, SEALED = 1, 3
local ENCRYPTED_TYPES = { "initiation", "response", "sealed" }
local NEAR = 65536 -- the counters of one batch differ by less

local fields = {}

-- Each of these declares a field, and returns it with its size as an entry for a layout.
local function entry(field, size)
    fields[#fields + 1] = field
    return { field = field, size = size }
end

local function uint(name, label, size, display, names, mask)
    local make = ProtoField["uint" .. size * 8]
    return entry(make("mpathd." .. name, label, display or base.DEC, names, mask), size)
end

local function float(name, label)
    return entry(ProtoField.float("mpathd." .. name, label), 4)
end

local function flag(name, label, mask)
    return entry(ProtoField.bool("mpathd." .. name, label, 8, nil, mask), 1).field
end

local function bytes(name, label, size)
    return entry(ProtoField.bytes("mpathd." .. name, label), size)
end

local f = {
    version = uint("version", "Version", 1, base.DEC, nil, 0xf0).field,
    type = uint("type", "Type", 1, base.DEC, TYPES, 0x0f).field,
    cookie = uint("cookie", "Cookie", 8, base.HEX).field,
    copied = flag("copied", "Copied", 0x10),
    ordered = flag("ordered", "Ordered", 0x08),
    slot = uint("slot", "Slot", 1, base.DEC, nil, 0x07).field,
    hops = uint("hops", "Hops", 1).field,
    hop = uint("hop", "Hop, or hop limit", 1).field,
    tag = uint("tag", "Tag", 1).field,
    hears = flag("hears", "Hears its peer", 0x01),
    hurry = flag("hurry", "Asks for quicker beats", 0x02),
    echo = flag("echo", "Echo is valid", 0x04),
    dormant = flag("dormant", "Has no use for this backup link", 0x08),
    backup = flag("backup", "Marks the link as backup", 0x10),
    pace = uint("pace", "Least time between heartbeats, ms", 2).field,
    mtu_probe = flag("mtu_probe", "MTU probe", 0x01),
    second = flag("second", "Second half", 0x01),
    id = uint("id", "Fragment id", 2).field,
    half = bytes("half", "Half").field,
    payload = bytes("control.payload", "Payload").field,
    mac = bytes("control.mac", "MAC").field,
}
-- The type is a field of its own, so that a filter for data does not match initiations.
local encrypted = {
    type = uint("encrypted.type", "Type", 1, base.DEC, ENCRYPTED_TYPES, 0x0f).field,
    index = uint("encrypted.index", "Receiver's index", 3, base.HEX).field,
    link = uint("encrypted.link", "Receiver's link tag", 1).field,
    counter = uint("encrypted.counter", "Counter", 4).field,
    ephemeral = bytes("encrypted.ephemeral", "Ephemeral key").field,
    ciphertext = bytes("encrypted.ciphertext", "Ciphertext").field,
    auth_tag = bytes("encrypted.auth_tag", "Authentication tag").field,
}
local FLOW = {
    uint("ingress", "Ingress", 4, base.HEX),
    uint("flow", "Flow", 2),
    uint("marks", "Marks", 1),
    uint("mask", "Mask", 1, base.HEX),
    uint("sequence", "Sequence", 4),
}
local ROUTED = {
    uint("destination", "Destination", 4, base.HEX),
    uint("connection", "Connection hash", 2, base.HEX),
    uint("stamp", "Stamp (16.384 us)", 2),
}
local PROBE_BODY = {
    uint("probe.sent_at", "Time sent (ns)", 8),
    uint("probe.sent_bytes", "Bytes sent", 8),
    uint("probe.delivered_bytes", "Bytes delivered", 8),
    { size = 4 },
    uint("probe.law", "Law", 4, base.HEX),
    float("probe.mass_seconds", "Mass-seconds"),
    float("probe.lag", "Feedback lag (s)"),
    uint("probe.epoch", "Epoch", 4, base.HEX),
    uint("probe.spread", "Spread (100 us)", 2),
    uint("probe.generation", "Generation", 2),
}
local RECORD = {
    float("record.capacity", "Capacity (bit/s)"),
    float("record.utilisation", "Utilisation"),
    float("record.queue_delay", "Queue delay (s)"),
    float("record.loss", "Loss"),
    float("record.price", "Price"),
    float("record.extra", "Second value"),
    uint("record.back", "Back tag", 1),
    uint("record.congested", "Congested", 1),
}
local BEAT = {
    uint("heartbeat.sent_at", "Time sent (us)", 4),
    uint("heartbeat.sent_bytes", "Bytes sent", 4),
    uint("heartbeat.echo_sent_at", "Peer's time sent (us)", 4),
    uint("heartbeat.echo_sent_bytes", "Peer's bytes sent", 4),
    uint("heartbeat.arrival", "Arrival (us)", 4),
    uint("heartbeat.received_bytes", "Bytes received", 4),
    uint("heartbeat.held", "Held (us)", 4),
}
local CONTROL_HEADER = {
    bytes("control.magic", "Magic", 2),
    uint("control.version", "Control version", 1),
    uint("control.kind", "Kind", 1, base.DEC, KINDS),
    bytes("control.session", "Session", 8),
    uint("control.counter", "Counter", 8),
}
mpathd.fields = fields

local unreadable = ProtoExpert.new(
    "mpathd.unreadable", "Unreadable datagram", expert.group.MALFORMED, expert.severity.WARN)
mpathd.experts = { unreadable }

local inner_dissectors = { [4] = Dissector.get("ip"), [6] = Dissector.get("ipv6") }

local function lay_out(tree, tvb, at, layout)
    for _, item in ipairs(layout) do
        if item.field then tree:add(item.field, tvb(at, item.size)) end
        at = at + item.size
    end
    return at
end

local function tags_end(hops)
    return 24 + math.max(8, hops + (-hops) % 8)
end

local function is_encrypted(tvb)
    return tvb(0, 1):bitfield(0, 4) == SEALED_VERSION
end

-- The bytes before the inner packet, message, half or ciphertext; nil for an unknown version or type.
local function header_length(tvb, kind)
    if is_encrypted(tvb) and ENCRYPTED_TYPES[kind] then
        return kind == SEALED and SEALED_HEADER or HANDSHAKE_HEADER
    end
    if tvb(0, 1):bitfield(0, 4) ~= VERSION or not TYPES[kind] then return nil end
    if kind == HEARTBEAT then return 40 end
    if kind > HEARTBEAT then return COMMON_HEADER end
    local hops = tvb:len() > 2 and tvb(2, 1):uint() or 0
    return tags_end(hops) + (kind == DATA and 0 or 48 + 26 * hops)
end

-- It states no length, but the next datagram of a batch has the same index and a counter nearby.
local function sealed_length(tvb)
    local raw, found = tvb():raw(), SEALED_HEADER + AUTH_TAG
    while true do
        found = raw:find(raw:sub(1, 4), found + 1, true)
        if not found or found - 1 + SEALED_HEADER > #raw then return #raw end
        if math.abs(tvb(found + 3, 4):uint() - tvb(4, 4):uint()) < NEAR then return found - 1 end
    end
end

-- GSO and GRO put many datagrams in one captured packet. This is the length of the first.
local function datagram_length(tvb, kind, header)
    if is_encrypted(tvb) then return kind == SEALED and sealed_length(tvb) or tvb:len() end
    if kind == DATA then
        if tvb:len() < header + 6 then return tvb:len() end
        local family = tvb(header, 1):bitfield(0, 4)
        if family == 4 then return header + tvb(header + 2, 2):uint() end
        if family == 6 then return header + 40 + tvb(header + 4, 2):uint() end
        return tvb:len()
    end
    if kind <= HEARTBEAT then return header end
    -- Control and fragments state no length, but the next datagram has the same cookie. A cookie
    -- of zero is too like padding, so then the whole header must match.
    local raw = tvb():raw()
    local mark, offset = raw:sub(5, COMMON_HEADER), 4
    if mark == string.rep("\0", 8) then mark, offset = raw:sub(1, 14), 0 end
    local found = COMMON_HEADER + 1 + offset -- a first half begins with a header of its own
    while true do
        found = raw:find(mark, found + 1, true)
        if not found then return tvb:len() end
        if TYPES[raw:byte(found - offset) - VERSION * 16] then return found - offset - 1 end
    end
end

local function show_path(tvb, tree, kind)
    local hops = tvb(2, 1):uint()
    tree:add(f.copied, tvb(1, 1))
    tree:add(f.ordered, tvb(1, 1))
    tree:add(f.slot, tvb(1, 1))
    tree:add(f.hops, tvb(2, 1))
    tree:add(f.hop, tvb(3, 1))
    local at = lay_out(tree, tvb, COMMON_HEADER, FLOW)
    if hops == 0 then lay_out(tree, tvb, at, ROUTED) end
    for hop = 0, hops - 1 do tree:add(f.tag, tvb(at + hop, 1)) end
    if kind ~= DATA then
        at = lay_out(tree, tvb, tags_end(hops), PROBE_BODY)
        for hop = 1, hops do at = lay_out(tree:add(tvb(at, 26), "Record " .. hop), tvb, at, RECORD) end
    end
    return string.format(
        " flow %d slot %d seq %.0f", tvb(16, 2):uint(), tvb(1, 1):bitfield(5, 3), tvb(20, 4):uint())
end

local function show_control(tvb, tree)
    local size = tvb:len() - COMMON_HEADER - ENVELOPE - MAC
    if size < 0 then
        tree:add_proto_expert_info(unreadable, "Too short for a control message")
        return ""
    end
    local at = lay_out(tree, tvb, COMMON_HEADER, CONTROL_HEADER)
    if size > 0 then tree:add(f.payload, tvb(at, size)) end
    tree:add(f.mac, tvb(at + size, MAC))
    return " " .. (KINDS[tvb(COMMON_HEADER + 3, 1):uint()] or "unknown")
end

-- `length` is the datagram's own, of which `tvb` may hold only the part that was captured.
local function show_encrypted(tvb, tree, kind, header, length)
    local summary = ENCRYPTED_TYPES[kind]
    tree:add(f.version, tvb(0, 1))
    tree:add(encrypted.type, tvb(0, 1))
    if kind ~= INITIATION then
        tree:add(encrypted.index, tvb(1, 3)):add(encrypted.link, tvb(1, 1))
        summary = summary .. string.format(" index 0x%06x", tvb(1, 3):uint())
    end
    if kind == SEALED then
        tree:add(encrypted.counter, tvb(4, 4))
        summary = summary .. string.format(" counter %.0f", tvb(4, 4):uint())
    else
        tree:add(encrypted.ephemeral, tvb(4, header - 4))
    end
    local size = length - header - AUTH_TAG
    if size < 0 then
        tree:add_proto_expert_info(unreadable, "No room for its authentication tag")
        return summary
    end
    local captured = math.min(size, tvb:len() - header)
    if captured > 0 then tree:add(encrypted.ciphertext, tvb(header, captured)) end
    if tvb:len() == length then tree:add(encrypted.auth_tag, tvb(header + size, AUTH_TAG)) end
    if kind == SEALED and size == 0 then summary = summary .. " keep-alive" end
    return string.format("%s, %d bytes", summary, length)
end

local function show(tvb, tree, kind)
    tree:add(f.version, tvb(0, 1))
    tree:add(f.type, tvb(0, 1))
    tree:add(f.cookie, tvb(4, 8))
    if kind == HEARTBEAT then
        for _, field in ipairs({ f.hears, f.hurry, f.echo, f.dormant, f.backup }) do
            tree:add(field, tvb(1, 1))
        end
        tree:add(f.pace, tvb(2, 2))
        lay_out(tree, tvb, COMMON_HEADER, BEAT)
        return ""
    elseif kind == CONTROL then
        tree:add(f.mtu_probe, tvb(1, 1))
        return show_control(tvb, tree)
    elseif kind == FRAGMENT then
        tree:add(f.second, tvb(1, 1))
        tree:add(f.id, tvb(2, 2))
        if tvb:len() > COMMON_HEADER then tree:add(f.half, tvb(COMMON_HEADER)) end
        return string.format(" id %d half %d", tvb(2, 2):uint(), tvb(1, 1):bitfield(7, 1) + 1)
    end
    return show_path(tvb, tree, kind)
end

function mpathd.dissector(whole, pinfo, root)
    local at, count = 0, 0
    while at < whole:len() do
        local rest = whole(at):tvb()
        local kind = rest(0, 1):bitfield(4, 4)
        local header = header_length(rest, kind)
        count = count + 1
        pinfo.cols.protocol = "mpathd"
        if not header or rest:len() < header then
            local why = header and "Shorter than its header" or "Unknown version or type"
            root:add(mpathd, rest()):add_proto_expert_info(unreadable, why)
            pinfo.cols.info = why
            break
        end
        local tvb = rest(0, math.min(datagram_length(rest, kind, header), rest:len())):tvb()
        local is_data = kind == DATA and not is_encrypted(tvb)
        local tree = root:add(mpathd, is_data and tvb(0, header) or tvb())
        local summary
        if is_encrypted(tvb) then
            local length = tvb:len() < rest:len() and tvb:len() or whole:reported_len() - at
            summary = show_encrypted(tvb, tree, kind, header, length)
        else
            summary = TYPES[kind] .. show(tvb, tree, kind)
        end
        tree:append_text(", " .. summary)
        pinfo.cols.info = summary
        if is_data then
            local inner = tvb:len() > header and inner_dissectors[tvb(header, 1):bitfield(0, 4)]
            if inner then
                -- Wireshark marks a bad inner packet itself; the rest of the batch is still good.
                pcall(inner.call, inner, tvb(header):tvb(), pinfo, root)
            else
                tree:add_proto_expert_info(unreadable, "No IP packet inside")
            end
        end
        at = at + tvb:len()
    end
    if count > 1 then pinfo.cols.info:append(" [last of " .. count .. " datagrams]") end
    return whole:len()
end

DissectorTable.get("udp.port"):add(PORT, mpathd)
