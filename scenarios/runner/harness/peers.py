"""Other people's servers, set up for a lab."""

import re
import socket
from functools import cache
from pathlib import Path
from string import Template
from tempfile import TemporaryDirectory

from lab import Lab, Process

HERE = Path(__file__).parent
RADIUS_SECRET = "lab-secret"
HOSTAPD_USERS = '"alice@example.net" MD5 "wonderland"\n"bob@example.net" TLS\n'

# Erlang's example dictionary has only DER and DEA. These are the grammars of RFC 6733 §8.4.
SESSION_TERMINATION = """@messages
   STR ::= < Diameter Header: 275, REQ, PXY > < Session-Id > { Origin-Host } { Origin-Realm } { Destination-Realm }
           { Auth-Application-Id } { Termination-Cause } [ User-Name ] [ Destination-Host ] * [ Class ]
           [ Origin-State-Id ] * [ Proxy-Info ] * [ Route-Record ] * [ AVP ]
   STA ::= < Diameter Header: 275, PXY > < Session-Id > { Result-Code } { Origin-Host } { Origin-Realm }
           [ User-Name ] * [ Class ] [ Error-Message ] [ Failed-AVP ] [ Origin-State-Id ] * [ Proxy-Info ] * [ AVP ]
"""


@cache
def _erlang_folder() -> TemporaryDirectory[str]:
    return TemporaryDirectory(prefix="panalab-erlang-")


def erlang(lab: Lab, *arguments: object, module: str = "eap_peer") -> list[str]:
    """The command that runs eap_peer.erl or pcrf_peer.erl, which is compiled at the first call."""
    folder = Path(_erlang_folder().name)
    if not (folder / f"{module}.beam").exists():
        library = Path(lab.run("erl", "-noshell", "-eval", "io:put_chars(code:lib_dir(diameter)), halt()."))
        for name in ("rfc4005_nas", "rfc4072_eap") if module == "eap_peer" else ("gx",):
            text = ((HERE if name == "gx" else library / "examples/dict") / f"{name}.dia").read_text()
            if name == "rfc4072_eap":
                text = re.sub(r"^@messages$", SESSION_TERMINATION, text, flags=re.MULTILINE)
            (folder / f"{name}.dia").write_text(text)
            flags = ["-o", folder, "-i", folder, "--inherits", "common/diameter_gen_base_rfc6733"]
            lab.run("escript", library / "bin/diameterc", *flags, folder / f"{name}.dia")
            lab.run("erlc", "-o", folder, folder / f"{name}.erl")
        lab.run("erlc", "-Werror", "-o", folder, HERE / f"{module}.erl")
    # Schedulers that spin while idle would be counted as work.
    idle = ["+sbwt", "none", "+sbwtdcpu", "none", "+sbwtdio", "none"]
    return ["erl", *idle, "-noshell", "-pa", str(folder), "-run", module, "main", *map(str, arguments)]


def erlang_pcrf(lab: Lab, port: int) -> Process:
    """pcrf.example.net, which gives each Gx session a rule that is named after its subscriber."""
    return lab.start(*erlang(lab, port, module="pcrf_peer")).wait("ready")


def erlang_server(lab: Lab, port: int | str, log: str = "loud") -> Process:
    """aaa.example.net, which takes the password "wonderland" from anyone, with EAP-MD5."""
    return lab.start(*erlang(lab, "server", port, log)).wait("ready")


def free_diameter(
    lab: Lab, port: int, server: str, tls: str = "", launcher: tuple[str, ...] = (), without: str = "SCTP"
) -> Process:
    """relay.example.com, which dials aaa.example.net with the options in `server`, and may be dialled by example.org.

    `tls` holds its certificate settings. It then listens for TLS on the next port, and takes no link without.
    `without` is the transport that it does not use.
    """
    lab.write("acl.conf", "ALLOW_OLD_TLS *.example.org\n" if tls else "ALLOW_IPSEC *.example.org\n")
    lab.write(
        "relay.conf",
        f"""Identity = "relay.example.com"; Realm = "example.com";
        Port = {port}; SecPort = {port + 1 if tls else 0}; No_{without}; No_IPv6; TcTimer = 1; TwTimer = 6; {tls}
        LoadExtension = "acl_wl.fdx" : "acl.conf";
        ConnectPeer = "aaa.example.net" {{ ConnectTo = "127.0.0.1"; {server} }};
        """,
    )
    return lab.start(*launcher, "stdbuf", "-oL", "freeDiameterd", "-c", "relay.conf")


def hostapd(lab: Lab, options: str, verbosity: tuple[str, ...] = ()) -> Process:
    """`options` are the lines of its file."""
    lines = [line.strip() for line in options.splitlines()]
    lab.write("hostapd.conf", "\n".join(["logger_syslog=0", "logger_stdout_level=4", *lines, ""]))
    return lab.start("stdbuf", "-oL", "hostapd", *verbosity, "hostapd.conf").wait("AP-ENABLED")


def hostapd_eap(lab: Lab, options: str, verbosity: tuple[str, ...] = (), users: str = HOSTAPD_USERS) -> Process:
    """Its own EAP server. Each word of `options` is a line of its file."""
    lab.write("eap-users", users)
    settings = f"""eap_server=1 eap_user_file=eap-users ca_cert=ca.pem server_cert=server.pem private_key=server.key
        tls_flags=[ENABLE-TLSv1.3] openssl_ecdh_curves=X25519:P-256 {options}"""
    return hostapd(lab, "\n".join(settings.split()), verbosity)


def hostapd_radius(
    lab: Lab, port: int, options: str = "", verbosity: tuple[str, ...] = (), users: str = HOSTAPD_USERS
) -> Process:
    lab.write("radius-clients", f"127.0.0.1/32 {RADIUS_SECRET}\n")
    server = f"driver=none interface=none radius_server_clients=radius-clients radius_server_auth_port={port}"
    return hostapd_eap(lab, f"{server} {options}", verbosity, users)


def free_radius(
    lab: Lab, port: int, password: str, *flags: str, first: str = "md5", edits: dict[str, str] | None = None
) -> Process:
    """Takes this password from anyone, and proposes the method `first`. The next port is for RFC 5176.

    `edits` replaces texts in its file.
    """
    values = {"PORT": str(port), "COA_PORT": str(port + 1), "PASSWORD": password, "FIRST": first}
    text = Template((HERE / "radiusd.conf").read_text()).safe_substitute(values, SECRET=RADIUS_SECRET)
    lab.write("radiusd.conf", text)
    for old, new in (edits or {}).items():
        lab.edit("radiusd.conf", old, new)
    return lab.start("stdbuf", "-oL", "freeradius", "-d", ".", "-f", "-l", "stdout", *flags).wait("Ready to process")


def free_radius_proxy(lab: Lab, port: int, home: int, home_secret: str = RADIUS_SECRET) -> Process:
    """Passes the realm example.net to the server on the port `home`, and rejects every other realm."""
    values = {"PORT": str(port), "HOME_PORT": str(home), "HOME_SECRET": home_secret, "SECRET": RADIUS_SECRET}
    lab.write("proxy.conf", Template((HERE / "proxy.conf").read_text()).safe_substitute(values))
    return lab.start("stdbuf", "-oL", "freeradius", "-d", ".", "-n", "proxy", "-f", "-l", "stdout").wait(
        "Ready to process"
    )


def radsecproxy(lab: Lab, listen: str, client: str, server: str) -> Process:
    """Shows nas.pem as a client, and server.pem as a server. `client` and `server` are the insides of those blocks."""
    stem = "server" if "TLS" in listen else "nas"
    files = f"CACertificateFile ca.pem\nCertificateFile {stem}.pem\nCertificateKeyFile {stem}.key"
    blocks = {
        "tls default": files,
        "client near": f"host 127.0.0.1\n{client}",
        "server far": f"host 127.0.0.1\n{server}",
        "realm *": "server far\naccountingServer far",
    }
    text = "".join(f"{name} {{\n{inside}\n}}\n" for name, inside in blocks.items())
    lab.write("radsecproxy.conf", f"{listen}\n{text}")
    return lab.start("radsecproxy", "-f", "-d", 4, "-c", "radsecproxy.conf").wait("listening for")


def slapd(lab: Lab, entries: str) -> Process:
    """dc=example,dc=net with these entries: on port 3890, and over TLS as aaa.example.net on port 6360."""
    (lab.folder / "directory").mkdir(exist_ok=True)
    schemas = "".join(f"include /etc/ldap/schema/{name}.schema\n" for name in ("core", "cosine", "inetorgperson"))
    lab.write(
        "slapd.conf",
        f"""{schemas}modulepath /usr/lib/ldap\nmoduleload back_mdb\nallow bind_anon_dn
TLSCertificateFile server.pem\nTLSCertificateKeyFile server.key
database mdb\nsuffix dc=example,dc=net\ndirectory directory\ndbnosync\n""",
    )
    if entries:
        top = "dn: dc=example,dc=net\nobjectClass: domain\ndc: example\n\n"
        lab.run("slapadd", "-f", "slapd.conf", "-l", lab.write("entries.ldif", top + entries))
    urls = "ldap://127.0.0.1:3890 ldaps://127.0.0.1:6360"
    return lab.start("slapd", "-f", "slapd.conf", "-h", urls, "-d", "stats").wait("slapd starting")


def supplicant_file(lab: Lab, method: str, options: str = "", user: str = "bob") -> Path:
    """eapol_test's file for alice with MD5, or for bob with TLS."""
    credentials = {
        "MD5": 'identity="alice@example.net"\npassword="wonderland"',
        "TLS": f'identity="bob@example.net"\nca_cert="ca.pem"\nclient_cert="{user}.pem"\nprivate_key="{user}.key"',
    }
    return lab.write(
        "supplicant.conf", f"network={{\nkey_mgmt=IEEE8021X\neap={method}\n{credentials[method]}\n{options}\n}}\n"
    )


def postgres(lab: Lab) -> tuple[str, Process]:
    """A new server on a free port, or the lab's earlier one again. Gives its URL. It will not run as root."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: float(path.parent.name))
    nobody, data = ["unshare", "--user", "--map-user=65534", "--map-group=65534"], lab.folder / "postgres"
    if not data.exists():
        lab.run(*nobody, programs / "initdb", "-N", "-U", "lab", "-A", "trust", "-E", "UTF8", "--locale=C", data)
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            (data / "port").write_text(str(probe.getsockname()[1]))
    port = (data / "port").read_text()
    server = lab.start(*nobody, programs / "postgres", "-D", data, "-p", port, "-h", "127.0.0.1", "-k", "")
    return f"postgres://lab@127.0.0.1:{port}/postgres", server.wait("ready to accept connections")


def write_cluster(lab: Lab, tables: str) -> None:
    """aaa.toml on port 3868 and two.toml on 3869, both with these tables, and a NAS that prefers the first."""
    lab.append("aaa.toml", f"[cluster]\n{tables}")
    lab.edit("aaa.toml", ":3868", ":3869", "two.toml")
    lab.edit("two.toml", '"aaa.example.net"', '"two.example.net"')
    lab.edit("nas.toml", '["aaa.example.net"]', '["aaa.example.net", "two.example.net"]')
    lab.append("nas.toml", '[[diameter.peer]]\nhost = "two.example.net"\nconnect = "127.0.0.1:3869"\npriority = 2')
