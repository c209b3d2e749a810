"""A rig's node with a folder, a /run and name service files of its own, as a real host has."""

import json
import os
import sys

import leaks
from rig import MPATHD, Node, stop, wait_for

from mpathd.config.errors import RunError

# The private /run also hides the sockets of the host's caching resolvers.
_MOUNTS = """
mount --bind hosts /etc/hosts
[ ! -e /etc/resolv.conf ] || mount --bind resolv.conf /etc/resolv.conf
mount --bind run /run
echo
exec sleep infinity
"""
_TELL_SOURCE = """
import socket
server = socket.create_server(("", 7), family=socket.AF_INET6, dualstack_ipv6=True)
print(flush=True)
while True:
    connection, source = server.accept()
    connection.sendall(source[0].removeprefix("::ffff:").encode())
    connection.close()
"""
_ASK_SOURCE = """
import socket, sys
print(socket.create_connection((sys.argv[1], 7), 0.5).recv(99).decode())
"""
_SERVE_NAMES = """
import json, socket, sys, threading, dns.message, dns.query, dns.rcode, dns.rrset
names = json.loads(sys.argv[1])
def answer(query):
    [question], response = query.question, dns.message.make_response(query)
    print(name := question.name.to_text(True), flush=True)
    response.set_rcode(dns.rcode.NOERROR if name in names else dns.rcode.NXDOMAIN)
    if name in names and question.rdtype == 1:
        response.answer.append(dns.rrset.from_text(question.name, 0, "IN", "A", names[name]))
    return response
def serve_streams():
    while True:
        with tcp.accept()[0] as client:
            dns.query.send_tcp(client, answer(dns.query.receive_tcp(client)[0]))
tcp = socket.create_server(("", 53), family=socket.AF_INET6, dualstack_ipv6=True)
udp = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
udp.bind(("", 53))
threading.Thread(target=serve_streams).start()
print(flush=True)
while True:
    data, called, _, client = udp.recvmsg(4096, 99)
    udp.sendmsg([answer(dns.message.from_wire(data)).to_wire()], called, 0, client)
"""
_LOOK_UP = "import socket, sys; print(socket.gethostbyname(sys.argv[1]))"


class Machine(Node):
    """Its commands run in `home`, and its daemon's socket is at the default place."""

    def __init__(self, rig, name):
        node, self.home = rig.node(name), rig.folder / name
        (self.home / "run").mkdir(parents=True)
        (self.home / "resolv.conf").write_text("nameserver 127.0.0.1\n")
        self.know({})
        holder = node.start("unshare", "--mount", "sh", "-ec", _MOUNTS, cwd=self.home)
        assert holder.stdout.readline(), holder.stderr.read()
        enter = ["nsenter", f"--target={holder.pid}", "--mount", "--wd"]
        if not os.path.samefile(f"/proc/{holder.pid}/ns/user", "/proc/self/ns/user"):
            enter += ["--user", "--preserve-credentials"]
        super().__init__(name, rig.folder, f"/proc/{holder.pid}/ns/net", enter, node._cleanup)
        self.config = self.home / f"{name}.toml"
        self.socket = self.home / "run/mpathd" / name / "control.sock"
        self.key = self.home / "mesh.key"
        self.key.touch(0o600)
        self.key.write_text((rig.folder / "mesh.key").read_text())

    def know(self, hosts):
        """Make these the only names that resolve."""
        lines = [f"{address} {name}\n" for name, address in hosts.items()]
        (self.home / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))

    def ask_for_names(self, resolver, option=""):
        text = f"nameserver {resolver}\noptions attempts:1 timeout:5 {option}\n"
        (self.home / "resolv.conf").write_text(text)

    def serve_names(self, addresses):
        """Be a name server. Returns a function that lists the names asked for so far."""
        log = self.home / "queries.txt"
        with log.open("w") as output:
            self.start(sys.executable, "-c", _SERVE_NAMES, json.dumps(addresses), stdout=output)
        wait_for(log.read_text, "the name server")
        return lambda: log.read_text().split()

    def look_up(self, name):
        return self.run(sys.executable, "-Sc", _LOOK_UP, name, check=False).stdout.strip()

    def watch(self, *addresses):
        return leaks.watch(self, addresses)

    def keep_sending(self, *addresses):
        leaks.keep_sending(self, addresses)

    def configure(self, **settings):
        super().configure(socket=f"/run/mpathd/{self.name}/control.sock", **settings)

    def shell(self, script):
        return self.run("sh", "-ec", script).stdout

    def stop_daemon(self):
        assert stop(self.daemon) == 0, self.log.read_text()

    def links(self):
        return {link["name"]: link for link in self.call("links")["links"]}

    def wait_for_links(self, count, **fields):
        """Until there are just `count` links with these fields."""

        def ready():
            links = self.links().values()
            return sum(fields.items() <= link.items() for link in links) == count

        try:
            wait_for(ready, f"{count} links of {self.name} with {fields}")
        except RunError as error:
            raise RunError(f"{error}\n{self.links()}\n{self.log.read_text()}") from None

    def start_doctor(self):
        return self.start(*MPATHD, "doctor", "--json", "-c", self.config)

    def tell_sources(self):
        """Answer `seen_by` from now on."""
        server = self.start(sys.executable, "-Sc", _TELL_SOURCE)
        assert server.stdout.readline(), server.stderr.read()

    def seen_by(self, address):
        """The source that a TCP connection has on arrival there; empty if there is no answer."""
        return self.run(sys.executable, "-Sc", _ASK_SOURCE, address, check=False).stdout.strip()

    def masquerade(self, interface):
        """Be a home router, which also gives every flow another port."""
        self.sysctl("ipv4/ip_forward", 1)
        self.run(
            "nft",
            "table ip nat { chain out { type nat hook postrouting priority srcnat; "
            f"oifname {interface} meta l4proto udp masquerade to :20000-29999 fully-random; "
            f"oifname {interface} masquerade; }}; }}",
        )


def findings(doctor):
    """Those of `start_doctor`, by check."""
    output, errors = doctor.communicate(timeout=30)
    assert output, errors
    return {item["check"]: item for item in json.loads(output)["findings"]}
